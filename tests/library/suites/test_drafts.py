import pytest
import trio

from tests.support.devices import Inline
from tests.support.rounds import Round


def test_a_draft_answers_one_challenge_and_no_second():
    made = Round("ristretto", {"kind": "set", "size": 4}, ["a", "b", "c"])
    draft = trio.run(made.suite.draft, made.key, made.secrets, made.suite.shape.prepare(["b", "c", "d"]), Inline())
    assert made.score(trio.run(draft, made.session, made.pending.challenge)) == 2
    with pytest.raises(RuntimeError, match="only one challenge"):
        trio.run(draft, made.session, made.pending.challenge)
