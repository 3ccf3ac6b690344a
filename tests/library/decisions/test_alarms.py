"""What makes one alarm, and what becomes of it, decided without a store."""

import pytest

from ppia.decisions.alarms import (
    PASSES_TO_END,
    Trail,
    Word,
    after_check,
    after_mark,
    after_news,
    after_opening,
    after_pass,
    after_refusal,
    after_report,
    after_time,
    check_of,
)
from ppia.features.policy_file import parse_policy

MINUTE, HOUR = 60, 3600


def alarms_of(*story):
    """Plays (seconds, what) as the store does, and returns each incident as it ended."""
    incidents, trail, now = [], Trail(), 0
    for at, what in story:
        now = max(now, at)
        latest = incidents[-1] if incidents else None
        if what in ("pass", "doubtful pass"):
            trail = after_pass(trail, (at, {"rhythm": 1}), left_doubt=what != "pass")
            continue
        if what == "marked":
            incidents[-1] = after_mark(latest, "owner", "root")
            continue
        if what == "refusal":
            incident, is_new = after_refusal(latest if trail.incident else None, trail, at)
        else:
            incident, is_new = after_news(latest, Word(at, *what.split()), now, is_current=bool(trail.incident))
        incidents[len(incidents) - (not is_new) :] = [incident]
        trail = Trail("open") if is_new or what == "refusal" else trail
    return incidents


def every(seconds, count, *whats, start=0):
    return [(start + seconds * step + late, what) for step in range(count) for late, what in enumerate(whats)]


LOCK = [(0, "refusal"), (2, "carrier locked")]
STORIES = {
    "a takeover that is locked": (LOCK, ["locked"]),
    "an agent that says nothing": (every(20, 50, "refusal"), ["unknown"]),
    "a watch that only observes": (every(MINUTE, 90, "refusal", "carrier none"), ["none"]),
    "a similar stranger, who passes now and then": (every(MINUTE, 20, "refusal", "pass", "pass"), ["unknown"]),
    "a lock that keeps failing": (every(5 * MINUTE, 9, "refusal", "carrier failed"), ["failed"]),
    "a lock that is asked for again at once": (every(20, 9, "refusal", "carrier locked"), ["locked"]),
    "a day at a strange keyboard": (LOCK + every(2 * HOUR, 4, "refusal", start=HOUR), ["locked"]),
    "and a stranger that afternoon": (
        [*LOCK, (HOUR, "refusal"), *every(1, 1, "refusal", "carrier locked", start=5 * HOUR)],
        ["locked"] * 2,
    ),
    "a refusal the next day": ([*LOCK, (20 * HOUR, "refusal")], ["locked", "unknown"]),
    "a refusal after the alarm was put away": ([*LOCK, (9, "marked"), (HOUR, "refusal")], ["locked", "unknown"]),
    "the owner in between": (
        [*LOCK, *every(1, PASSES_TO_END, "pass", start=9), (30, "refusal")],
        ["locked", "unknown"],
    ),
    "two visits with no lock": ([(0, "refusal"), (HOUR, "refusal")], ["unknown"] * 2),
    "a refusal soon after a mark": ([(0, "refusal"), (9, "marked"), (20, "refusal")], ["unknown"] * 2),
    "a word that comes after the mark": ([(0, "refusal"), (60, "marked"), (2, "carrier locked")], ["locked"]),
    "a lock after a refusal that was overruled": (
        [(0, "refusal"), *every(1, 1, "refusal", "carrier locked", start=10 * MINUTE)],
        ["unknown", "locked"],
    ),
    "two locks that nothing confirms": (every(10 * MINUTE, 2, "refusal", "carrier requested"), ["requested"] * 2),
    "two locks offline": ([(0, "agent locked"), (10 * MINUTE, "agent locked")], ["locked"] * 2),
    "a device whose clock is a day slow": ([(0, "refusal"), (-24 * HOUR, "carrier locked")], ["locked"]),
    "yesterday's lock, told today": ([(0, "refusal"), (-24 * HOUR, "agent locked")], ["unknown", "locked"]),
}


@pytest.mark.parametrize(("story", "locks"), STORIES.values(), ids=STORIES)
def test_the_alarms_of(story, locks):
    assert [incident.lock for incident in alarms_of(*story)] == locks


def test_an_incident_has_the_passes_that_led_up_to_it_and_none_of_the_owners():
    story = (0, "doubtful pass"), (1, "pass"), (2, "doubtful pass"), (3, "refusal"), (4, "pass"), (5, "refusal")
    [incident] = alarms_of(*story, (6, "pass"))
    assert (incident.first_at, incident.last_at, [at for at, _ in incident.passed]) == (2, 5, [2, 4])


# What becomes of an alarm.

RHYTHM = {"kind": "set", "size": 128, "at_least": 83, "watch_at_least": 60, "settle_at_least": 66}
POLICY = parse_policy({"features": {"rhythm": RHYTHM}})
OWNER = [66] * 4


def raised(lock="locked", *, tells_opening=True, opened_after=None, at=0):
    incident, _ = after_news(None, Word(at, "agent", lock, tells_opening), 0, is_current=False)
    return incident if opened_after is None else after_opening(incident, opened_after, opened_after)


def typed(incident, steps, policy=POLICY):
    """A step is a score, None for a broken response, or what comes before the next check."""
    now, after_password = 120, False
    for step in steps:
        if step == "password":
            after_password = True
        elif step == "break":
            now += 21 * MINUTE
        else:
            scores = step if step is None or isinstance(step, dict) else {"rhythm": step}
            check = check_of(scores, policy, accepted=step not in (None, 30))
            incident = after_check(incident, check, now, after_password=after_password)
            after_password = False
    return incident


OUTCOMES = {
    "the owner in mid-sentence": (raised(opened_after=120), ["password", 60, 72, 66, 66], "rhythm"),
    "a point short": (raised(opened_after=9), [66, 66, 66, 65], "unanswered"),
    "three checks": (raised(opened_after=9), [99] * 3, "unanswered"),
    "the last four of thirty": (raised(opened_after=9), [60] * 26 + OWNER, "rhythm"),
    "one check later": (raised(opened_after=9), [60] * 27 + OWNER, "unanswered"),
    "a broken response in the row": (raised(opened_after=9), [99, 99, None, 99, 99], "unanswered"),
    "a row that ends in a refusal": (raised(opened_after=9), [99, 99, 99, 30], "unanswered"),
    "a break before the first check": (raised(opened_after=9), ["break", *OWNER], "unanswered"),
    "a break later": (raised(opened_after=9), [66, "break", *OWNER], "unanswered"),
    "another lock": (raised(opened_after=9), [66, "password", *OWNER], "unanswered"),
    "yesterday's lock": (raised(opened_after=9, at=-24 * HOUR), OWNER, "unanswered"),
    "opened late": (raised(opened_after=121), OWNER, "not-opened"),
    "never opened": (raised(), OWNER, "not-opened"),
    "an agent that tells of no opening": (raised(tells_opening=False), OWNER, "unanswered"),
    "a failed lock": (raised("failed", opened_after=9), OWNER, "lock-failed"),
    "a desk that observes": (raised("none"), OWNER, "rhythm"),
    "and whose owner came back to a locked screen": (raised("none"), ["password", *OWNER], "unanswered"),
    "an agent that says nothing": (after_refusal(None, Trail(), 0)[0], OWNER, "unanswered"),
}


@pytest.mark.parametrize(("incident", "steps", "because"), OUTCOMES.values(), ids=OUTCOMES)
def test_what_becomes_of(incident, steps, because):
    incident = after_time(typed(incident, steps), HOUR)
    assert (incident.state, incident.because) == ("settled" if because == "rhythm" else "escalated", because)


def test_an_alarm_stays_open_until_its_time_and_a_clock_that_is_set_back_does_not_hold_it():
    incident = raised(opened_after=9)
    assert [after_time(incident, now, 600).state for now in (599, 600, -HOUR)] == ["open", "escalated", "escalated"]


def test_every_feature_with_a_threshold_must_reach_it_and_without_one_nothing_settles():
    vector = {"kind": "vector", "length": 4, "max": 10, "at_most": 9, "settle_at_most": 5}
    both = parse_policy({"features": {"rhythm": RHYTHM, "hours": vector}})
    for distance, state in [(5, "settled"), (6, "open")]:
        assert after_time(typed(raised("none"), [{"rhythm": 99, "hours": distance}] * 4, both), 200).state == state
    without = parse_policy({"features": {"rhythm": {"kind": "set", "size": 128, "at_least": 83}}})
    assert after_time(typed(raised("none"), [128] * 4, without), 200).state == "open"


def test_settling_closes_the_incident_even_before_it_is_concluded():
    succeeded = typed(raised("none"), OWNER)
    for incident in (succeeded, after_time(succeeded, 130)):
        assert after_refusal(incident, Trail("open"), 140)[1]
        assert after_news(incident, Word(140, "agent", "none"), 140, is_current=True)[1]


def test_a_lock_soon_after_an_opening_is_another_alarm():
    assert after_news(raised(opened_after=9), Word(60, "carrier", "locked"), 60, is_current=True)[1]


def test_a_report_overrules_the_rhythm_and_a_mark_and_is_never_lost():
    settled = after_time(typed(raised("none"), OWNER), 200)
    for latest in (settled, after_mark(settled, "owner", "olga")):
        reported, is_new = after_report(latest, 300, 300)
        assert (reported.state, reported.because, reported.mark, is_new) == ("escalated", "owner", None, False)
    assert after_time(reported, 400) == reported
    assert after_report(reported, 400, 400) == (reported, False)
    for latest in (None, reported):
        own, is_new = after_report(latest, 24 * HOUR, 24 * HOUR)
        assert (own.state, own.because, is_new) == ("escalated", "owner", True)
