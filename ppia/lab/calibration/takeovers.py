"""How long a thief passes, when a sample is the summary of a window of readings, as the agent's is.

Just after a theft the window is still full of the owner's readings, which hide the thief's. In a *takeover*, another
user's readings go on from the time of the owner's last, at their own pace, until none of hers is left in the window.
"""

import bisect
import math
from collections.abc import Iterator, Mapping, Sequence
from operator import attrgetter
from typing import NamedTuple

from ppia.errors import BadInput
from ppia.features.policy import Policy
from ppia.lab.calibration.attempts import Progress
from ppia.lab.calibration.merging import merge_records
from ppia.lab.calibration.population import Column, Population, Reading

_MOST_TAKEOVERS = 1000
_MOST_CHECKS = 60  # in one takeover
_MOST_OWN_CHECKS = 10  # of one owner

_TIME = attrgetter("time")


class Windowed(NamedTuple):
    """How a policy does on windows. A time is in seconds from the thief's first reading."""

    takeovers: int
    refused: float  # the share of thieves who are refused by the time that the owner's readings have left
    median_seconds: float | None  # None if fewer than half are refused
    nine_in_ten_seconds: float | None
    frr: float  # the share of the owners' own windows that are refused


def _spread(times: Sequence[float], most: int) -> Sequence[float]:
    """At most so many times, evenly spaced, with the last."""
    return times[:: -math.ceil(len(times) / most)][::-1]


def _quantile(ordered: Sequence[float], share: float) -> float | None:
    seconds = ordered[math.ceil(share * len(ordered)) - 1]
    if math.isinf(seconds):
        return None
    return seconds


class Takeovers:
    """The takeovers that a population's dated samples allow, for a `window` in seconds."""

    def __init__(self, population: Population, columns: Mapping[str, Column], window: float) -> None:
        self._columns = columns
        self.window = window
        # Somebody with a shorter history has no full window as the owner, and would stop too soon as the thief.
        self._readings = {
            user: readings
            for user, readings in population.readings.items()
            if readings[-1].time - readings[0].time >= window
        }
        self._owners = [user for user in self._readings if user < population.users]
        if not self._owners or len(self._readings) < 2:
            raise BadInput(
                "--window needs two users, one with a profile, whose samples span a whole window; "
                "shorten it, or add records"
            )

    def _pairs(self) -> Iterator[tuple[int, int]]:
        """Owners and thieves. Every owner meets one thief before any meets a second."""
        users = list(self._readings)
        turns = min(len(users) - 1, max(1, _MOST_TAKEOVERS // len(self._owners)))
        for turn in range(1, turns + 1):
            for owner in self._owners:
                yield owner, users[(users.index(owner) + turn) % len(users)]

    def _accepts(self, policy: Policy, owner: int, readings: Sequence[Reading], now: float) -> bool:
        start = bisect.bisect(readings, now - self.window, key=_TIME)
        end = bisect.bisect(readings, now, key=_TIME)
        # Of values that are equally frequent, the agent prefers the most recent.
        newest_first = sorted(readings[start:end], key=_TIME, reverse=True)
        scores = {}
        for name, shape in policy.shape.features.items():
            parts = [part for reading in newest_first for part in reading.parts.get(name, ())]
            sample = shape.trim(merge_records(shape, parts))
            scores[name] = shape.scorer(self._columns[name].profiles[owner])(sample)
        return policy.accepts(scores)

    def _seconds_until_refused(self, policy: Policy, owner: int, thief: int) -> float:
        theft = self._readings[owner][-1].time
        first = self._readings[thief][0].time
        hers = [Reading(time - theft, parts) for time, parts in self._readings[owner] if 0 < theft - time < self.window]
        his = [Reading(time - first, parts) for time, parts in self._readings[thief] if time - first <= self.window]
        # The sample changes when one of his readings comes, and when one of hers leaves.
        changes = {reading.time for reading in his} | {reading.time + self.window for reading in hers}
        readings = hers + his
        for now in _spread(sorted(changes), _MOST_CHECKS):
            if not self._accepts(policy, owner, readings, now):
                return now
        return math.inf

    def _own_verdicts(self, policy: Policy, owner: int) -> list[bool]:
        readings = self._readings[owner]
        full = sorted({reading.time for reading in readings if reading.time - readings[0].time >= self.window})
        return [self._accepts(policy, owner, readings, now) for now in _spread(full, _MOST_OWN_CHECKS)]

    def under(self, policy: Policy, progress: Progress) -> Windowed:
        pairs = list(self._pairs())
        seconds = []
        for owner, thief in pairs:
            seconds.append(self._seconds_until_refused(policy, owner, thief))
            progress(len(seconds) / len(pairs))
        seconds.sort()
        verdicts = [verdict for owner in self._owners for verdict in self._own_verdicts(policy, owner)]
        return Windowed(
            takeovers=len(pairs),
            refused=sum(map(math.isfinite, seconds)) / len(pairs),
            median_seconds=_quantile(seconds, 0.5),
            nine_in_ten_seconds=_quantile(seconds, 0.9),
            frr=verdicts.count(False) / len(verdicts),
        )
