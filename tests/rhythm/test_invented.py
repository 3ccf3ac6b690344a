"""The demo and many tests rely on the shipped model telling the two invented typists apart."""

from ppia.features.policy_file import load_policy
from ppia.lab.rhythm.desk import watch_checks
from ppia.lab.rhythm.invented import OWNER, STRANGER, Typist
from ppia.lab.rhythm.keystrokes import Typing
from ppia.rhythm import FEATURE, PRESET
from ppia.rhythm.model import SHIPPED_MODEL, load_model

MODEL, POLICY = load_model(SHIPPED_MODEL), load_policy(PRESET)


def test_successive_calls_continue():
    typist = Typist(OWNER)
    assert typist.keys(70) + typist.keys(30) == Typist(OWNER).keys(100)


def test_the_owner_always_gets_a_verdict():
    owner = Typist(OWNER)
    checks = watch_checks(MODEL, POLICY, Typing(owner.keys(1500), owner.keys(20_000)), Typing([], []))
    assert checks[-1].keystrokes > 19_800
    assert all(POLICY.accepts({FEATURE: check.score}) for check in checks)


def test_the_stranger_is_locked_out_within_250_keystrokes():
    owner, stranger = Typist(OWNER), Typist(STRANGER)
    learning = owner.keys(2000)
    for typed in range(400, 1000, 37):
        last = watch_checks(MODEL, POLICY, Typing(learning, owner.keys(typed)), Typing([], stranger.keys(250)))[-1]
        assert last.locked and last.keystrokes > typed
