"""When refused checks and an agent's news are one incident, and so one alarm. Nothing here does I/O.

The carrier sees that a watch check is refused. Only the agent knows whether the screen was then locked, and it may lock
with no carrier at all. Either is enough for an alarm, as an agent may be stopped or modified. So a refusal *opens*
an incident, and its alarm *waits* a few seconds for the agent's word. News of a lock that no refusal went before opens
one too, and is told at once.

An incident takes in later refusals, and later news, until one of these ends it:

- The owner is recognised: some checks in a row pass and leave no doubt.
- Half an hour goes by without a refusal. After a lock it is the rest of the working day instead, because an owner who
  gives the password and goes on at a strange keyboard is refused now and then, and the agent rightly overrules that.
  Once an operator has marked the alarm nobody looks at it again, so then it is the half hour.
- The screen is locked a second time. It was opened in between, so this is somebody else, or another occasion.

A stranger passes a check or two before the doubt has added up, and may pass others between refusals. The `Trail` keeps
those until it is clear whose they were, so that `scores` can leave a stranger's out.
"""

from collections.abc import Mapping

from msgspec import Struct
from msgspec.structs import replace

from ppia_carrier.events import DecidedBy, LockOutcome

WAIT_SECONDS = 10
PASSES_TO_END = 5
QUIET_SECONDS = 30 * 60
WORKING_DAY_SECONDS = 12 * 3600
SAME_LOCK_SECONDS = 120  # A locker may confirm a lock that does not hold, and is then asked again within this time.
_LONGEST_TRAIL = 16
_MOST_PASSED = 500

# When a check passed, and its scores if they went into a histogram, from which they cannot be picked out by their time.
Passed = tuple[float, Mapping[str, int] | None]


class Trail(Struct, frozen=True, omit_defaults=True):
    """What is kept with a device between checks. It is empty while the owner types as usual."""

    incident: str | None = None  # the id of the one that is open
    clean_passes: int = 0
    passed: tuple[Passed, ...] = ()


class Incident(Struct, frozen=True):
    began_at: float
    first_at: float  # of the first check that belongs to it, which may have passed
    last_at: float
    decided_by: DecidedBy
    refusals: int = 0
    lock: LockOutcome = "unknown"
    lock_at: float | None = None
    passed: tuple[Passed, ...] = ()
    mark: str | None = None  # "owner" or "stranger", by an operator

    @property
    def locked(self) -> bool | None:
        return None if self.lock in ("unknown", "requested") else self.lock == "locked"


def after_pass(trail: Trail, check: Passed, *, left_doubt: bool) -> Trail:
    clean_passes = 0 if left_doubt else trail.clean_passes + 1
    if clean_passes >= (PASSES_TO_END if trail.incident else 1):
        return Trail()
    return Trail(trail.incident, clean_passes, (*trail.passed, check)[-_LONGEST_TRAIL:])


def _is_near(incident: Incident, at: float) -> bool:
    return incident.began_at - QUIET_SECONDS < at < incident.last_at + QUIET_SECONDS


def after_refusal(current: Incident | None, trail: Trail, now: float) -> tuple[Incident, bool]:
    """`current` is the trail's incident. Returns the one that this refusal belongs to, and whether that is new."""
    recent = tuple(check for check in trail.passed if 0 <= now - check[0] < QUIET_SECONDS)
    if current:
        was_locked = current.lock in ("locked", "partial", "requested") and not current.mark
        if _is_near(current, now) or (was_locked and 0 <= now - current.began_at < WORKING_DAY_SECONDS):
            passed = (*current.passed, *recent)[:_MOST_PASSED]
            return replace(current, last_at=now, refusals=current.refusals + 1, passed=passed), False
    return Incident(now, recent[0][0] if recent else now, now, "carrier", refusals=1, passed=recent), True


def after_news(
    latest: Incident | None, at: float, decided_by: DecidedBy, lock: LockOutcome, *, is_open: bool
) -> tuple[Incident, bool]:
    """The agent says that it did not know the typing at the time `at`, by its own clock. It may say so days later."""
    if latest and decided_by == "carrier" and latest.lock == "unknown":
        return replace(latest, lock=lock, lock_at=at), False
    if latest and is_open:
        # Both times are by the device's clock, so it does not matter how wrong that is.
        since_lock = None if latest.lock_at is None else abs(at - latest.lock_at)
        if latest.lock in ("locked", "partial") and since_lock is not None:
            joins = since_lock < SAME_LOCK_SECONDS
        else:
            joins = _is_near(latest, at) or (since_lock is not None and since_lock < QUIET_SECONDS)
        if joins:
            return replace(latest, last_at=max(latest.last_at, at), lock=lock, lock_at=at), False
    return Incident(at, at - SAME_LOCK_SECONDS, at, decided_by, lock=lock, lock_at=at), True
