"""A modified device that shapes its record or its tags so that one guess would be worth more than one match."""

import itertools

import pytest
import trio

from ppia.errors import ProtocolError
from ppia.features.sets import SetShape
from ppia.features.vector import VectorShape
from ppia.suites.lists import split
from ppia.suites.paillier.arithmetic import element_number
from ppia.suites.paillier.set_up import encrypt_roots
from ppia.suites.ristretto import suite as ristretto
from tests.support.devices import Inline
from tests.support.rounds import Round

KAPPA = bytes(range(64))
KINDS = {
    "set": ({"kind": "set", "size": 4}, ["a"]),
    "similarity": ({"kind": "similarity", "similarity": "grid", "size": 1}, ["0,0"]),  # lists of 9 and 5
    "vector": ({"kind": "vector", "length": 2, "max": 2}, [1, 2]),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("copy_at", [1, -1], ids=["next to it", "in the last batch and list"])
def test_a_record_with_equal_slots_is_refused(kind, copy_at):
    enrolled = Round("ristretto", *KINDS[kind])
    slots = split(enrolled.record["T"], 32)
    slots[copy_at] = slots[0]
    with pytest.raises(ProtocolError, match="two equal slots") as refusal:
        trio.run(enrolled.suite.blind, enrolled.record | {"T": b"".join(slots)}, KAPPA, Inline())
    assert refusal.value.code == "bad-value"


def test_equal_slots_that_were_stored_without_that_check_earn_no_score(monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(SetShape, "slots", lambda shape, profile: [["a"] * 4])
        earlier.setattr(ristretto, "_check_distinct", lambda slots: None)
        enrolled = Round("ristretto", *KINDS["set"])
        response = enrolled.respond(["a"])
        assert enrolled.score(response) == 4
    with pytest.raises(ProtocolError, match="two equal slots"):
        enrolled.score(response)


def test_equal_roots_gain_nothing_in_paillier():
    """The carrier cannot see the roots. But it counts the sample's side, so a root that is repeated matches once."""
    enrolled = Round("paillier", *KINDS["set"])
    roots = [element_number(enrolled.key, "f", "a")] * 4
    enrolled.secrets, record = encrypt_roots(enrolled.key, "f", roots, 1024, lambda fraction: None)
    stored = trio.run(enrolled.suite.blind, record, KAPPA, Inline())
    enrolled.pending = trio.run(enrolled.suite.challenge, stored, KAPPA, Inline())
    assert enrolled.score(enrolled.respond(["a", "b"])) == 1


@pytest.mark.parametrize(("length", "most"), [(1, 5), (2, 3), (3, 2)])
def test_forged_tags_beat_one_honest_vector_by_at_most_half_the_length_on_every_profile(length, most):
    """The claim at the end of protocol_spec/ristretto.md, for every choice of tags."""
    shape = VectorShape(length=length, max=most)
    vectors = [set(shape.tags(levels)) for levels in itertools.product(range(most + 1), repeat=length)]
    honest_matches = [[len(sample & profile) for profile in vectors] for sample in vectors]
    gains = []
    for forged in itertools.combinations(set().union(*vectors), shape.tag_count()):
        matches = [len(profile.intersection(forged)) for profile in vectors]
        gains.append(min(max(map(int.__sub__, matches, honest)) for honest in honest_matches))
    assert max(gains) == length // 2
