"""The carrier's judgement: what a device's scores earn it, and what they cost it.

    judge(tally, purpose, scores, policy, budgets, now)  ->  a new tally, an outcome, and events

The *tally* is all that the carrier remembers of a device's attempts. The caller reads it, calls `judge`, and writes the
tally and the events back, in one transaction under the device's row lock. Sessions that run side by side, on one
carrier or on several, therefore win no extra guess. Nothing here reads a clock or touches a store.

An attempt has one of two *purposes*. A *verdict* vouches for the owner to an application, and refusing it costs the
owner a password. A *watch* check is the agent's own, and refusing it locks the screen, so a policy may give the watch
laxer thresholds. The first of these that applies is the outcome:

    outcome    when                                                    costs
    locked     a lock-out of this purpose is running                   nothing
    unscored   a verdict, and the day's near misses are spent          nothing; the device hears a reject
    refused    the response broke the suite's rules                    a failure, as that can depend on the profile
    accept     the scores pass                                         nothing, and the strikes are forgotten
    reject     a verdict whose scores would have passed the watch      a near miss
    reject     otherwise                                               a failure

Every answer tells the device something about the profile, so failures are limited in two ways:

- *Strikes* are failures in a row, within a day. Enough of them start a lock-out, each twice as long as the last.
  An accept forgets them, so an owner who fails now and then never notices.
- The *daily budget* counts the failures of the last 24 hours, and no accept refills it. Without it, someone who knows
  one passing sample could slip it between guesses for ever. Spending the budget starts a lock-out that lasts until
  the oldest failure is a day old.

Where the policy has watch thresholds, each purpose has strikes and a budget of its own. Refused verdicts then cannot
blind the watch, and a watch that only observes cannot lock the owner out of sudo. Such a policy also refuses many of
the owner's verdicts, which is why a near miss is no failure. It is still a guess, so it has a daily allowance.

An attempt that costs nothing could be repeated until the carrier's disk is full. So only the first few of each hour
are put on record, and the next record says how many were left out.
"""

import enum
from collections.abc import Mapping
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from ppia.errors import ProtocolError
from ppia.features.policy import Policy

DAY = 86400
WATCH_AUDIENCE = "ppia:watch"
UNJUDGED_RECORDS_PER_HOUR = 10
_HOUR = 3600
_MOST_ENTRIES = 64


class Purpose(enum.StrEnum):
    WATCH = enum.auto()
    VERDICT = enum.auto()

    @staticmethod
    def of(audience: str) -> "Purpose":
        return Purpose.WATCH if audience == WATCH_AUDIENCE else Purpose.VERDICT


class Outcome(enum.StrEnum):
    ACCEPT = enum.auto()
    REJECT = enum.auto()
    REFUSED = enum.auto()
    LOCKED = enum.auto()
    UNSCORED = enum.auto()
    REVOKED = enum.auto()  # The store knows this before any judgement. It is put on record like a lock-out.


class Strikes(NamedTuple):
    failures: int = 0  # since the last accept or lock-out
    lockouts: int = 0  # since the last accept
    locked_at: float = 0.0
    locked_seconds: float = 0.0

    def at(self, now: float) -> "Strikes":
        """If the clock was set back, count the lock-out from now: it must not last for the size of the jump."""
        return self._replace(locked_at=min(self.locked_at, now))

    def locked_for(self, now: float) -> float:
        return max(0.0, self.at(now).locked_at + self.locked_seconds - now)


class DailyCount(Struct, frozen=True, array_like=True):
    """How often something happened in the last 24 hours, as pairs of a time and a number, the oldest first."""

    entries: tuple[tuple[float, int], ...] = ()

    def at(self, now: float) -> "DailyCount":
        """Without what is over a day old. If the clock was set back, what seems to lie ahead counts from now."""
        return DailyCount(tuple((min(time, now), count) for time, count in self.entries if time > now - DAY))

    def total(self, now: float) -> int:
        return sum(count for _, count in self.at(now).entries)

    def plus_one(self, now: float) -> "DailyCount":
        entries = self.at(now).entries
        if len(entries) < _MOST_ENTRIES:
            return DailyCount((*entries, (now, 1)))
        # A large budget must not make a large row. Merging keeps events on the count for longer, and never for less.
        return DailyCount((*entries[:-1], (now, entries[-1][1] + 1)))

    def seconds_until_below(self, limit: int, now: float) -> float:
        newer = 0
        for time, count in reversed(self.at(now).entries):
            newer += count
            if newer >= limit:
                return time + DAY - now
        return 0.0


class _Quota(NamedTuple):
    """The records that one kind of unjudged attempt has had in the hour that began at `since`."""

    since: float = 0.0
    written: int = 0
    left_out: int = 0  # attempts since the last record, which the next one will report


class Tally(Struct, frozen=True, omit_defaults=True):
    """The machine's state. The store keeps it under these names, so a change to them needs a migration."""

    strikes: Strikes = Strikes()
    failures: DailyCount = DailyCount()
    near_misses: DailyCount = DailyCount()
    watch_strikes: Strikes = Strikes()
    watch_failures: DailyCount = DailyCount()
    audit_quotas: dict[str, _Quota] = {}

    def strikes_for(self, purpose: Purpose, policy: Policy) -> Strikes:
        return self.watch_strikes if counts_apart(purpose, policy) else self.strikes

    def _with_strikes(self, strikes: Strikes, *, watch: bool) -> "Tally":
        return replace(self, watch_strikes=strikes) if watch else replace(self, strikes=strikes)


class Budgets(NamedTuple):
    """`[lockout]` in the carrier's config, with its defaults."""

    attempts: int = 5  # 0 turns lock-outs, the budgets and the allowance off
    first: float = 60.0
    longest: float = float(DAY)
    per_day: int = 15
    watch_per_day: int = 20
    near_misses_per_day: int = 50


class Attempted(NamedTuple):
    """An attempt that goes on record."""

    outcome: Outcome
    scores: Mapping[str, int] | None = None
    near_miss: bool = False
    reason: str | None = None  # why a response was refused
    left_out: int = 0


class LockoutBegan(NamedTuple):
    seconds: float


class Judgement(NamedTuple):
    tally: Tally
    outcome: Outcome
    events: tuple[Attempted | LockoutBegan, ...]


def counts_apart(purpose: Purpose, policy: Policy) -> bool:
    """Without watch thresholds a watch check is an attempt like any other, and shares the verdicts' budget."""
    return purpose is Purpose.WATCH and bool(policy.rule.watch)


def turn_away(tally: Tally, outcome: Outcome, now: float) -> Judgement:
    """An attempt that is not scored."""
    quota = tally.audit_quotas.get(outcome, _Quota())
    if not 0 <= now - quota.since < _HOUR:
        quota = _Quota(now, 0, quota.left_out)
    has_room = quota.written < UNJUDGED_RECORDS_PER_HOUR
    after = _Quota(quota.since, quota.written + 1) if has_room else quota._replace(left_out=quota.left_out + 1)
    tally = replace(tally, audit_quotas=tally.audit_quotas | {outcome.value: after})
    return Judgement(tally, outcome, (Attempted(outcome, left_out=quota.left_out),) if has_room else ())


def turn_away_if_locked(tally: Tally, purpose: Purpose, policy: Policy, now: float) -> Judgement | None:
    """The part of `judge` that needs no scores. A locked device is not worth the arithmetic."""
    strikes = tally.strikes_for(purpose, policy)
    if not strikes.locked_for(now):
        return None
    return turn_away(tally._with_strikes(strikes.at(now), watch=counts_apart(purpose, policy)), Outcome.LOCKED, now)


def _fail(tally: Tally, attempted: Attempted, budgets: Budgets, now: float, *, watch: bool) -> Judgement:
    """Count one failure against both the strikes and the daily budget. The longer lock-out wins."""
    before, today = (tally.watch_strikes, tally.watch_failures) if watch else (tally.strikes, tally.failures)
    strikes = Strikes(before.failures + 1, before.lockouts)
    if budgets.attempts:
        # A failure that is over a day old is no longer part of the row.
        strikes = Strikes(min(before.failures, today.total(now)) + 1, before.lockouts)
        if strikes.failures >= budgets.attempts:
            seconds = min(budgets.first * 2 ** min(before.lockouts, 40), budgets.longest)
            strikes = Strikes(0, before.lockouts + 1, now, seconds)
        today = today.plus_one(now)
        wait = today.seconds_until_below(budgets.watch_per_day if watch else budgets.per_day, now)
        if wait > strikes.locked_for(now):
            strikes = strikes._replace(locked_at=now, locked_seconds=wait)
    tally = replace(tally, watch_failures=today) if watch else replace(tally, failures=today)
    began = (LockoutBegan(strikes.locked_seconds),) if strikes.locked_for(now) else ()
    return Judgement(tally._with_strikes(strikes, watch=watch), attempted.outcome, (attempted, *began))


def judge(
    tally: Tally,
    purpose: Purpose,
    scores: Mapping[str, int] | ProtocolError,
    policy: Policy,
    budgets: Budgets,
    now: float,
) -> Judgement:
    """`scores` is an error if the suite refused the response."""
    if locked := turn_away_if_locked(tally, purpose, policy, now):
        return locked
    tally, watch = replace(tally, near_misses=tally.near_misses.at(now)), counts_apart(purpose, policy)
    allowance_is_spent = budgets.attempts and tally.near_misses.total(now) >= budgets.near_misses_per_day
    if policy.rule.watch and not watch and allowance_is_spent:
        return turn_away(tally, Outcome.UNSCORED, now)
    if isinstance(scores, ProtocolError):
        return _fail(tally, Attempted(Outcome.REFUSED, reason=scores.code), budgets, now, watch=watch)
    if (policy.for_watch() if watch else policy).accepts(scores):
        passed = tally._with_strikes(Strikes(), watch=watch)
        return Judgement(passed, Outcome.ACCEPT, (Attempted(Outcome.ACCEPT, scores),))
    if policy.for_watch().accepts(scores):
        if budgets.attempts:
            tally = replace(tally, near_misses=tally.near_misses.plus_one(now))
        return Judgement(tally, Outcome.REJECT, (Attempted(Outcome.REJECT, scores, near_miss=True),))
    return _fail(tally, Attempted(Outcome.REJECT, scores), budgets, now, watch=watch)
