"""What time it surely is, when the clock may be wrong. Nothing here does I/O.

A clock that has jumped ahead looks just like a carrier that was stopped for that long. So whatever cannot be undone
goes by the *horizon*: a time that is kept in the store, and moves on by the seconds for which carriers have served.
Those are counted on monotonic clocks, which nobody sets.

Where the clock differs from the horizon, that *gap* is believed once carriers have served with it for as long as the
gap itself, or for three days if that is less. So the minutes of a restart are soon made up, and a true stop of a year
is made up in three days. Only the smallest gap that any carrier saw in that time counts, so one right clock outvotes
every wrong one.
"""

from typing import NamedTuple

from msgspec import Struct

from ppia.decisions.judgement import DAY

LONGEST_DOUBT_SECONDS = 3 * DAY
SLACK_SECONDS = 3600  # A row whose time is out by less than this is left as it is.


class Now(NamedTuple):
    clock: float
    horizon: float

    @property
    def earliest(self) -> float:
        """The time to delete by."""
        return min(self.clock, self.horizon)

    @property
    def latest(self) -> float:
        return max(self.clock, self.horizon)

    @property
    def future(self) -> float:
        """A row with a later time was written while a clock ran ahead."""
        return self.latest + SLACK_SECONDS


class Horizon(Struct, frozen=True):
    """The store keeps it under these names, so a change to them needs a migration."""

    at: float
    served: float = 0.0  # seconds in which any carrier has served, however many did at once
    gap: float | None = None  # how far the clocks are ahead of `at`, while that is in doubt
    gap_since: float = 0.0  # a value of `served`


def _agreed(gap: float, other: float) -> float:
    if gap * other <= 0:
        return 0.0
    return min(gap, other, key=abs)


def advance(horizon: Horizon, served: float, clock: float) -> Horizon:
    """`served` is one carrier's count: what it last read in the store, and the seconds that it has served since."""
    served = max(served, horizon.served)
    at = horizon.at + served - horizon.served
    gap = clock - at
    since = served
    if horizon.gap is not None:
        gap = _agreed(horizon.gap, gap)
        since = horizon.gap_since
    if served - since >= min(abs(gap), LONGEST_DOUBT_SECONDS):
        return Horizon(at + gap, served)
    return Horizon(at, served, gap, since)
