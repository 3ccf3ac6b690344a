"""The rolling window over a live source."""

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass

from ppia_agent.sources.tally import MAX_TALLY_BYTES, bounded, footprint

SLICES = 60
MAX_WINDOW_BYTES = 2 * MAX_TALLY_BYTES


@dataclass(repr=False)
class _Slice:
    start: float
    counts: Counter[str]
    size: int = 0


class Window:
    """Counts in slices of time, newest first. A value leaves up to one slice early, and never late."""

    def __init__(self, length: float, clock: Callable[[], float]) -> None:
        self._length = length
        self._clock = clock
        self._slices: deque[_Slice] = deque()

    def add(self, counts: Counter[str]) -> None:
        now = self._clock()
        if not self._slices or now - self._slices[0].start >= self._length / SLICES:
            self._slices.appendleft(_Slice(now, Counter()))
        newest = self._slices[0]
        newest.counts = bounded(counts + newest.counts)
        newest.size = footprint(newest.counts)
        while sum(each.size for each in self._slices) > MAX_WINDOW_BYTES:
            self._slices.pop()
        self.expire()

    def expire(self) -> None:
        while self._slices and self._clock() - self._slices[-1].start > self._length:
            self._slices.pop()

    def counts(self) -> Counter[str]:
        self.expire()
        total: Counter[str] = Counter()
        for each in self._slices:
            total.update(each.counts)
        return total
