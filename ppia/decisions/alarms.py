"""What makes one alarm, and what becomes of it. Nothing here reads a clock or touches a store.

Each `after_...` function takes an `Incident` and one thing that happened, and returns the incident as it then is.

**What is one alarm.** The carrier sees that a watch check is refused. Only the agent knows whether the screen was then
locked, and it may lock with no carrier at all. Either is enough for an alarm, as an agent may be stopped or modified.
An incident takes in later refusals, and later news, until one of these ends it:

- It settles, or an operator marks it. Nobody looks at it again, so nothing more may hide in it.
- Some checks in a row pass and leave no doubt.
- Half an hour goes by without a refusal. After a lock it is the rest of the working day instead, because an owner who
  gives the password and goes on at a strange keyboard is refused now and then, and the agent rightly overrules that.
- The screen is locked a second time. It was opened in between, so this is somebody else, or another occasion.

**What becomes of it.** Most alarms are false, so each is *open* at first, and only an escalated one needs an operator.

    what follows the alarm                                             state       because
    the screen is opened soon, or was not locked; a trial succeeds     settled     rhythm
    an operator marks it, whatever its state                           either      operator
    the person at the desk reports it, whatever its state              escalated   owner
    the lock failed                                                    escalated   lock-failed
    the screen stayed locked                                           escalated   not-opened
    none of these in time                                              escalated   unanswered

A *trial* is the watch's next checks. It succeeds if a few in a row reach the rule's `settle` thresholds on average.
Whether it has is a fact about the scores, which a device must not learn. So `after_check` only keeps each check, alike
before and after a success, and `after_time` draws the conclusion, which the carrier calls outside any session.
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple, get_args

from msgspec import Struct
from msgspec.structs import replace

from ppia.features.policy import Policy

DecidedBy = Literal["carrier", "agent"]
LockOutcome = Literal["locked", "partial", "requested", "failed", "none", "unknown"]
State = Literal["open", "settled", "escalated"]
Because = Literal["rhythm", "operator", "owner", "lock-failed", "not-opened", "unanswered"]
Whose = Literal["owner", "stranger"]
STATES: tuple[State, ...] = get_args(State)

WAIT_SECONDS = 10  # for news that is on its way
PASSES_TO_END = 5
QUIET_SECONDS = 30 * 60
WORKING_DAY_SECONDS = 12 * 3600
SAME_LOCK_SECONDS = 120  # A locker may confirm a lock that does not hold, and is then asked again within this time.
OPENING_SECONDS = 120  # An owner who is locked out in mid-sentence is back sooner.
CHECKS_TO_SETTLE = 4
TRIAL_CHECKS = 30
TRIAL_GAP_SECONDS = 20 * 60
ANSWER_SECONDS = 3600  # the default of `answer_within`
_LONGEST_TRAIL = 16
_MOST_PASSED = 500
_LOCKS = ("locked", "partial", "requested")

# When a check passed, and its scores if they went into a histogram, from which they cannot be picked out by their time.
Passed = tuple[float, Mapping[str, int] | None]


class Trail(Struct, frozen=True, omit_defaults=True):
    """What is kept with a device between checks. It is empty while the owner types as usual.

    A stranger passes a check or two before the doubt has added up, and may pass others between refusals. Those are kept
    here until it is clear whose they were, so that `scores` can leave a stranger's out.
    """

    incident: str | None = None  # the id of the one that is going on
    clean_passes: int = 0
    passed: tuple[Passed, ...] = ()
    on_trial: str | None = None  # the id of the incident whose trial takes the next check


class Word(NamedTuple):
    """An agent's news that typing was not recognised. It may come days late."""

    at: float  # by the device's clock
    decided_by: DecidedBy
    lock: LockOutcome
    tells_opening: bool = False  # whether the agent will say when this lock is opened


class Check(Struct, frozen=True, array_like=True):
    accepted: bool
    margins: dict[str, int]  # by how much each score beat its `settle` threshold. Empty if it cannot help to settle


class Trial(Struct, frozen=True):
    last_at: float  # of its latest check, or of its beginning
    checks: tuple[Check, ...] = ()
    is_over: bool = False


class Incident(Struct, frozen=True, kw_only=True):
    began_at: float
    first_at: float  # of the first check that belongs to it, which may have passed
    last_at: float
    raised_at: float  # when the carrier learnt of it
    heard_at: float  # when the agent's latest word of it came, or else `raised_at`
    decided_by: DecidedBy
    refusals: int = 0
    lock: LockOutcome = "unknown"
    lock_at: float | None = None
    passed: tuple[Passed, ...] = ()
    awaits_opening: bool = False
    trial: Trial | None = None
    state: State = "open"
    because: Because | None = None
    mark: Whose | None = None
    marked_by: str | None = None  # the operator

    @property
    def locked(self) -> bool | None:
        return None if self.lock in ("unknown", "requested") else self.lock == "locked"

    @property
    def is_on_trial(self) -> bool:
        """Whether the next check is to be kept. That does not depend on the state, or on any score."""
        return self.trial is not None and not self.trial.is_over

    @property
    def opening_deadline(self) -> float | None:
        if not self.awaits_opening:
            return None
        return self.heard_at + OPENING_SECONDS + WAIT_SECONDS


def _settles(row: tuple[Check, ...]) -> bool:
    features = row[-1].margins.keys()
    if not features or not row[-1].accepted or any(check.margins.keys() != features for check in row):
        return False
    return all(sum(check.margins[name] for check in row) >= 0 for name in features)


def _trial_succeeded(incident: Incident) -> bool:
    checks = incident.trial.checks if incident.trial else ()
    return any(_settles(checks[end - CHECKS_TO_SETTLE : end]) for end in range(CHECKS_TO_SETTLE, len(checks) + 1))


def _is_closed(incident: Incident) -> bool:
    about_to_settle = incident.state == "open" and _trial_succeeded(incident)
    return incident.mark is not None or incident.state == "settled" or about_to_settle


def _escalated_if_open(incident: Incident, because: Because) -> Incident:
    if incident.state != "open":
        return incident
    return replace(incident, state="escalated", because=because)


# What is one alarm.


def after_pass(trail: Trail, check: Passed, *, left_doubt: bool) -> Trail:
    clean_passes = 0 if left_doubt else trail.clean_passes + 1
    if clean_passes >= (PASSES_TO_END if trail.incident else 1):
        return Trail(on_trial=trail.on_trial)
    return replace(trail, clean_passes=clean_passes, passed=(*trail.passed, check)[-_LONGEST_TRAIL:])


def _takes_refusal(incident: Incident, now: float) -> bool:
    if _is_closed(incident):
        return False
    if incident.lock in _LOCKS and 0 <= now - incident.began_at < WORKING_DAY_SECONDS:
        return True
    return incident.began_at - QUIET_SECONDS < now < incident.last_at + QUIET_SECONDS


def after_refusal(current: Incident | None, trail: Trail, now: float) -> tuple[Incident, bool]:
    """`current` is the trail's incident. Returns the one that this refusal belongs to, and whether that is new."""
    recent = tuple(check for check in trail.passed if 0 <= now - check[0] < QUIET_SECONDS)
    if current and _takes_refusal(current, now):
        passed = (*current.passed, *recent)[:_MOST_PASSED]
        return replace(current, last_at=now, refusals=current.refusals + 1, passed=passed), False
    first_at = recent[0][0] if recent else now
    new = Incident(began_at=now, first_at=first_at, last_at=now, raised_at=now, heard_at=now, decided_by="carrier")
    return replace(new, refusals=1, passed=recent), True


def _takes_word(incident: Incident, word: Word, now: float, *, is_current: bool) -> bool:
    if incident.lock_at is None:
        # Its first word is about the refusal that began it. Either clock may show that, as the device's may be wrong.
        if abs(word.at - incident.began_at) < SAME_LOCK_SECONDS:
            return incident.refusals > 0 and (word.decided_by == "carrier" or not _is_closed(incident))
        just_began = abs(now - incident.began_at) < SAME_LOCK_SECONDS
        return just_began and word.decided_by == "carrier" and not _is_closed(incident)
    if not is_current or _is_closed(incident):
        return False
    if incident.trial and not (incident.lock == word.lock == "none"):
        return False
    # Both times are by the device's clock, so it does not matter how wrong that is.
    since_last_word = abs(word.at - incident.lock_at)
    if incident.lock in _LOCKS or word.lock in _LOCKS:
        return since_last_word < SAME_LOCK_SECONDS
    return since_last_word < QUIET_SECONDS


def _raised_by_device(at: float, decided_by: DecidedBy, now: float) -> Incident:
    first_at = at - SAME_LOCK_SECONDS
    return Incident(began_at=at, first_at=first_at, last_at=at, raised_at=now, heard_at=now, decided_by=decided_by)


def after_news(latest: Incident | None, word: Word, now: float, *, is_current: bool) -> tuple[Incident, bool]:
    """Returns the incident that the word belongs to, and whether that is new. The trail's incident `is_current`."""
    if latest and _takes_word(latest, word, now, is_current=is_current):
        incident = replace(latest, last_at=max(latest.last_at, word.at), heard_at=now)
        is_new = False
    else:
        incident = _raised_by_device(word.at, word.decided_by, now)
        is_new = True
    awaits_opening = word.tells_opening and word.lock in _LOCKS
    incident = replace(incident, lock=word.lock, lock_at=word.at, awaits_opening=awaits_opening)
    if word.lock == "failed":
        incident = _escalated_if_open(incident, "lock-failed")
    elif word.lock == "none" and incident.trial is None:
        incident = replace(incident, trial=Trial(incident.last_at))
    return incident, is_new


# What becomes of it.


def after_opening(incident: Incident, locked_for: float, now: float) -> Incident:
    """The agent says that the password opened the screen, so many seconds after the lock. That confirms nobody."""
    if not incident.awaits_opening:
        return incident
    incident = replace(incident, awaits_opening=False)
    if locked_for > OPENING_SECONDS:
        return _escalated_if_open(incident, "not-opened")
    # The trial runs from the opening and not from this news, so today's typing cannot settle yesterday's alarm.
    return replace(incident, trial=Trial(min(incident.last_at + locked_for, now)))


def check_of(scores: Mapping[str, int] | None, policy: Policy, *, accepted: bool) -> Check:
    """A watch check as a trial keeps it. `scores` are against approved profiles only, or None if there are none."""
    margins = {}
    if scores is not None:
        for name, threshold in policy.rule.settle.items():
            sign = -1 if policy.shape.features[name].lower_is_better else 1
            margins[name] = sign * (scores[name] - threshold)
    return Check(accepted, margins)


def after_check(incident: Incident, check: Check, now: float, *, after_password: bool = False) -> Incident:
    """Keep a watch check for the incident's trial. The agent says whether the password was given since its last one."""
    trial = incident.trial
    if trial is None or trial.is_over:
        return incident
    is_first_after_opening = incident.lock in _LOCKS and not trial.checks
    was_locked_again = after_password and not is_first_after_opening
    if was_locked_again or abs(now - trial.last_at) > TRIAL_GAP_SECONDS:
        return replace(incident, trial=replace(trial, is_over=True))
    checks = (*trial.checks, check)
    return replace(incident, trial=Trial(now, checks, is_over=len(checks) >= TRIAL_CHECKS))


def after_time(incident: Incident, now: float, answer_within: float = ANSWER_SECONDS) -> Incident:
    """Draw the conclusions that are due by now. A clock that was set back escalates an alarm, and never holds one."""
    if incident.state != "open":
        return incident
    if _trial_succeeded(incident):
        return replace(incident, state="settled", because="rhythm")
    if incident.opening_deadline is not None and now >= incident.opening_deadline:
        return _escalated_if_open(incident, "not-opened")
    if abs(now - incident.raised_at) >= answer_within:
        return _escalated_if_open(incident, "unanswered")
    return incident


def after_mark(incident: Incident, whose: Whose, operator: str | None) -> Incident:
    state: State = "settled" if whose == "owner" else "escalated"
    return replace(incident, state=state, because="operator", mark=whose, marked_by=operator)


def after_report(latest: Incident | None, at: float, now: float) -> tuple[Incident, bool]:
    """The person at the desk says "that was not me". Returns the incident, and whether that is new.

    If there is no alarm that this can be about, it raises one, since the person knows of something that nobody saw.
    """
    is_known = latest is not None and (latest.because == "owner" or latest.mark == "stranger")
    if latest is None or (is_known and abs(now - latest.heard_at) > WORKING_DAY_SECONDS):
        return replace(_raised_by_device(at, "agent", now), state="escalated", because="owner"), True
    if is_known:
        return latest, False
    return replace(latest, state="escalated", because="owner", mark=None, marked_by=None), False
