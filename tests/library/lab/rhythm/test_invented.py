"""The demo and many tests rely on the shipped model telling the two invented typists apart."""

from ppia.features.policy_file import load_policy
from ppia.lab.rhythm.desk import watch_checks
from ppia.lab.rhythm.evidence import windows
from ppia.lab.rhythm.invented import OWNER, STRANGER, Typist
from ppia.lab.rhythm.keystrokes import Typing, blocks_of
from ppia.rhythm import FEATURE, PRESET
from ppia.rhythm.model import SHIPPED_MODEL, load_model

MODEL, POLICY = load_model(SHIPPED_MODEL), load_policy(PRESET)


def test_successive_calls_continue():
    typist = Typist(OWNER)
    assert typist.keys(70) + typist.keys(30) == Typist(OWNER).keys(100)


def test_the_owner_always_gets_a_verdict():
    owner = Typist(OWNER)
    profile = set(MODEL.profile(blocks_of(owner.keys(1500)))[:128])
    scores = [len(profile.intersection(window.traits[:128])) for window in windows(MODEL, owner.keys(20_000))]
    assert len(scores) > 300 and POLICY.accepts({FEATURE: min(scores)})


def test_the_stranger_is_locked_out_within_400_keystrokes():
    owner, stranger = Typist(OWNER), Typist(STRANGER)
    learning = owner.keys(2000)
    for typed in range(400, 1000, 37):
        last = watch_checks(MODEL, POLICY, Typing(learning, owner.keys(typed)), Typing([], stranger.keys(400)))[-1]
        assert last.locked and last.keystrokes > typed
