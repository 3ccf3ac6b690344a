from ppia.decisions.watch import Why
from ppia.notices import REPEAT_SECONDS, Announcer

QUIET = {
    "learning": None,
    "further_profile": None,
    "locks": 0,
    "why_locked": None,
    "screen_is_locked": False,
    "paused": False,
    "long_offline": False,
    "when_unavailable": "compare",
    "fault": None,
}


def titles(announcer, now=0, **changes):
    return [notice.title for notice in announcer.notices(QUIET | changes, now)]


def test_a_login_tells_of_nothing_that_is_over():
    assert titles(Announcer(), locks=3, why_locked=Why.NOT_RECOGNISED, further_profile="added") == []


def test_every_reason_for_a_lock_is_told_once_and_only_after_the_screen_opens():
    announcer, bodies = Announcer(), set()
    titles(announcer)
    for locks, why in enumerate(Why, 1):
        assert titles(announcer, locks=locks, why_locked=why, screen_is_locked=True) == []
        [notice] = announcer.notices(QUIET | {"locks": locks, "why_locked": why}, 0)
        bodies.add(notice.body)
        assert titles(announcer, locks=locks, why_locked=why) == []
    assert len(bodies) == len(Why)


def test_a_state_that_comes_and_goes_is_told_of_once_an_hour():
    for state in ({"long_offline": True}, {"fault": "this keyboard cannot be judged"}):
        announcer, told = Announcer(), []
        for now in range(0, REPEAT_SECONDS + 1, 60):
            told += titles(announcer, now) + titles(announcer, now, **state)
        assert len(told) == 2
