"""The carrier's judgement: what a device's scores earn it, and what they cost it.

    judge(tally, purpose, scores, policy, budgets, now)  ->  a new tally, an outcome, and events

The *tally* is all that the carrier remembers of a device's attempts. The caller reads it, calls `judge`, and writes the
tally and the events back, in one transaction under the device's row lock. Sessions that run side by side, on one
carrier or on several, therefore win no extra guess. Nothing here reads a clock or touches a store.

An attempt has one of three *purposes*. A *verdict* vouches for the owner to an application, and refusing it costs the
owner a password. A *watch* check is the agent's own, and refusing it locks the screen, so a policy may give the watch
laxer thresholds. A further *profile* is judged and paid for like a verdict, but must also reach a threshold of its own;
if it is rejected, it waits for the operator. The first of these that applies is the outcome:

    outcome    when                                                    costs
    locked     a lock-out of this purpose is running                   nothing
    unscored   not the watch, and the day's near misses are spent      nothing; the device hears a reject
    refused    the response broke the suite's rules                    a failure, as that can depend on the profile
    accept     the scores pass                                         nothing
    reject     not the watch, and the watch's thresholds are met       a near miss
    reject     otherwise                                               a failure

Every outcome but `locked` and `accept` is a *refusal*, which the caller answers with a new epoch: see `stamps.py`.

A device with several profiles is given its best score. A further profile's counts a little less, since each gives a
stranger one more chance.

*Doubt* lets the watch judge each short block of typing, where one block alone says too little. Each check adds what its
score falls short of the watch's threshold, or takes off what it exceeds it by, down to zero. The check fails when the
sum passes the policy's limit, and the sum then starts again. A very different typist gets there in two blocks, and a
similar one later. While it is over half the limit, and after a failed check until one leaves no doubt, no verdict is
given. No pause lowers it. Only `after_password` does, for somebody who comes back to the desk after some time.

Every answer tells the device something about the profile, so failures are limited in two ways:

- *Strikes* are failures in a row, within a day. Enough of them start a lock-out, each twice as long as the last.
  An accepted verdict or check forgets them, so an owner who fails now and then never notices.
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
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from ppia.errors import ProtocolError
from ppia.features.policy import Policy

DAY = 86400
WATCH_AUDIENCE = "ppia:watch"
PROFILE_AUDIENCE = "ppia:profile"  # only in the audit log, where it marks a proposal
UNJUDGED_RECORDS_PER_HOUR = 10
MOST_PROFILES = 3
AWAY_SECONDS = 20 * 60
_HOUR = 3600
_MOST_ENTRIES = 64
_PRICE_OF_PROFILES = 3 / 128  # as a share of the highest score


class Purpose(enum.StrEnum):
    WATCH = enum.auto()
    VERDICT = enum.auto()
    PROFILE = enum.auto()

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
    doubt: dict[str, int] = {}  # by feature, where it is above zero
    doubt_at: float = 0.0  # of the last check that left any
    doubted: bool = False  # from a check that doubt has failed, until one that leaves no doubt

    def with_failures_of(self, other: "Tally") -> "Tally":
        """This tally, with the other's counts wherever it has none of its own. That is for a restore."""
        names = ("strikes", "failures", "near_misses", "watch_strikes", "watch_failures")
        empty = [name for name in names if getattr(self, name) == getattr(Tally(), name)]
        return replace(self, **{name: getattr(other, name) for name in empty})

    def doubt_is_high(self, policy: Policy) -> bool:
        return any(self.doubted or 2 * self.doubt.get(name, 0) > limit for name, limit in policy.rule.doubt.items())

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
    reason: str | None = None  # why a response was refused, or a verdict whose scores pass
    left_out: int = 0
    doubt: Mapping[str, int] | None = None  # after a watch check


class LockoutBegan(NamedTuple):
    seconds: float


class Judgement(NamedTuple):
    tally: Tally
    outcome: Outcome
    events: tuple[Attempted | LockoutBegan, ...]

    @property
    def is_refusal(self) -> bool:
        """Whether the device is told no after it has responded. An unscored attempt must look like a scored one."""
        return self.outcome in (Outcome.REJECT, Outcome.REFUSED, Outcome.UNSCORED)


def counts_apart(purpose: Purpose, policy: Policy) -> bool:
    """Without watch thresholds a watch check is an attempt like any other, and shares the verdicts' budget."""
    return purpose is Purpose.WATCH and bool(policy.rule.watch)


def take_record(tally: Tally, kind: str, per_hour: int, now: float) -> tuple[Tally, int | None]:
    """Count one thing that costs the device nothing. If it may go on record, gives how many before it were left out."""
    quota = tally.audit_quotas.get(kind, _Quota())
    if not 0 <= now - quota.since < _HOUR:
        quota = _Quota(now, 0, quota.left_out)
    has_room = quota.written < per_hour
    after = _Quota(quota.since, quota.written + 1) if has_room else quota._replace(left_out=quota.left_out + 1)
    return replace(tally, audit_quotas=tally.audit_quotas | {kind: after}), quota.left_out if has_room else None


def turn_away(tally: Tally, outcome: Outcome, now: float) -> Judgement:
    """An attempt that is not scored."""
    tally, left_out = take_record(tally, outcome.value, UNJUDGED_RECORDS_PER_HOUR, now)
    return Judgement(tally, outcome, () if left_out is None else (Attempted(outcome, left_out=left_out),))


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


def with_recent_counts(tally: Tally, earlier: Tally, now: float, surely: float) -> Tally:
    """Put back the daily counts that were dropped as old, but are not old by the time that it `surely` is.

    They count again if the clock turns out to be ahead.
    """
    counts = {}
    for name in ("failures", "near_misses", "watch_failures"):
        entries = getattr(tally, name).entries
        dropped = [each for each in getattr(earlier, name).entries if each not in entries]
        recent = [each for each in dropped if surely - DAY < each[0] <= now - DAY]
        counts[name] = DailyCount((*recent, *entries))
    return replace(tally, **counts)


def after_password(tally: Tally, now: float) -> Tally:
    """The device says that the password was given since its last check, so the doubt was about somebody else.

    That cannot be verified, and a modified device that could clear its doubt at will would probe its profile without
    ever failing. So it is believed only after a time in which nobody typed.
    """
    return replace(tally, doubt={}, doubt_at=0.0) if now - tally.doubt_at >= AWAY_SECONDS else tally


def best_scores(by_profile: Sequence[Mapping[str, int]], policy: Policy) -> dict[str, int]:
    """The first profile has every feature. A further one has some, or none if the device has lost its key."""
    best = {}
    for name, shape in policy.shape.features.items():
        first, *further = (each[name] for each in by_profile if name in each)
        price = round(_PRICE_OF_PROFILES * shape.highest_score)
        if shape.lower_is_better:
            best[name] = min([first, *(score + price for score in further)])
        else:
            best[name] = max([first, *(score - price for score in further)])
    return best


def _judge_watch(tally: Tally, scores: Mapping[str, int], policy: Policy, budgets: Budgets, now: float) -> Judgement:
    rule, doubt, passed = policy.rule, {}, []
    for name, threshold in policy.for_watch().rule.thresholds.items():
        shortfall = (threshold - scores[name]) * (-1 if policy.shape.features[name].lower_is_better else 1)
        if name in rule.doubt:
            doubt[name] = shortfall = max(0, tally.doubt.get(name, 0) + shortfall)
        if shortfall <= rule.doubt.get(name, 0):
            passed.append(name)
    if not rule.carries(passed):
        attempted = Attempted(Outcome.REJECT, scores, doubt=doubt or None)
        return _fail(replace(tally, doubt={}, doubted=bool(doubt)), attempted, budgets, now, watch=True)
    # A feature that is outvoted must not pile up more doubt than the owner could work off.
    kept = {name: min(each, rule.doubt[name] + 1) for name, each in doubt.items() if each}
    tally = replace(
        tally, watch_strikes=Strikes(), doubt=kept, doubt_at=now if kept else 0.0, doubted=tally.doubted and bool(kept)
    )
    return Judgement(tally, Outcome.ACCEPT, (Attempted(Outcome.ACCEPT, scores, doubt=kept or None),))


def _is_close_enough(by_profile: Sequence[Mapping[str, int]], proposed: Collection[str], policy: Policy) -> bool:
    """Whether a further profile of these features may serve the watch before it is approved."""
    features, needed = policy.shape.features, policy.rule.further
    return any(
        all(name in needed and name in each and features[name].passes(each[name], needed[name]) for name in proposed)
        for each in by_profile
    )


def judge(
    tally: Tally,
    purpose: Purpose,
    by_profile: Sequence[Mapping[str, int]] | ProtocolError,
    policy: Policy,
    budgets: Budgets,
    now: float,
    proposed: Collection[str] = (),
) -> Judgement:
    """`by_profile` has the scores, or why the suite refused the response. A further profile has `proposed` features."""
    if locked := turn_away_if_locked(tally, purpose, policy, now):
        return locked
    tally, watch = replace(tally, near_misses=tally.near_misses.at(now)), counts_apart(purpose, policy)
    allowance_is_spent = budgets.attempts and tally.near_misses.total(now) >= budgets.near_misses_per_day
    if policy.rule.watch and not watch and allowance_is_spent:
        return turn_away(tally, Outcome.UNSCORED, now)
    if isinstance(by_profile, ProtocolError):
        return _fail(tally, Attempted(Outcome.REFUSED, reason=by_profile.code), budgets, now, watch=watch)
    scores = best_scores(by_profile, policy)
    if watch:
        return _judge_watch(tally, scores, policy, budgets, now)
    accepted = (Attempted(Outcome.ACCEPT, scores),)
    in_doubt = purpose is Purpose.VERDICT and tally.doubt_is_high(policy)
    if purpose is Purpose.PROFILE:
        # High doubt is no bar here: a lock always comes first, and one passed check would take it away for free.
        if policy.accepts(scores) and _is_close_enough(by_profile, proposed, policy):
            return Judgement(tally, Outcome.ACCEPT, accepted)
    elif policy.accepts(scores) and not in_doubt:
        return Judgement(replace(tally, strikes=Strikes()), Outcome.ACCEPT, accepted)
    # Doubt changes no price, or a device could read it from its lock-outs.
    rejected = Attempted(Outcome.REJECT, scores, reason="doubt" if in_doubt and policy.accepts(scores) else None)
    if not policy.rule.watch or not policy.for_watch().accepts(scores):
        return _fail(tally, rejected, budgets, now, watch=False)
    if budgets.attempts:
        tally = replace(tally, near_misses=tally.near_misses.plus_one(now))
    return Judgement(tally, Outcome.REJECT, (rejected._replace(near_miss=True),))
