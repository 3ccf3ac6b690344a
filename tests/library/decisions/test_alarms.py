"""What makes one alarm, decided without a store."""

import pytest

from ppia.decisions.alarms import PASSES_TO_END, Trail, Word, after_mark, after_news, after_pass, after_refusal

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
