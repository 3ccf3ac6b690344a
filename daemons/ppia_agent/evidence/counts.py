"""What the agent remembers of its sources: how often each value occurred, and nothing of when or in which order.

A `Window` holds the recent past, for samples. It keeps to a limit of memory, and is never written to the disk.
"""

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ppia.errors import BadInput, printable
from ppia.features.normalise import normalise_text
from ppia.features.shapes import Shape
from ppia_agent.evidence.values import parse_line
from ppia_agent.sources.base import MAX_TALLY_BYTES, bounded, footprint

PREVIEW_SIZE = 20
SLICES = 60
MAX_WINDOW_BYTES = 2 * MAX_TALLY_BYTES


@dataclass(repr=False)
class _Slice:
    start: float
    counts: Counter[str]
    size: int = 0


class Window:
    """The counts of the last `length` seconds of a live source.

    They are kept in slices of time, newest first, and a slice is dropped whole. So a value may leave a little early,
    but never late.
    """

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


class Parsed(NamedTuple):
    counts: Counter[str]
    refused: int  # how many different values the shape refused


def parse_counts(shape: Shape, counts: Counter[str]) -> Parsed:
    """The counts by normalised value, without the values that the shape ignores or refuses."""
    parsed: Counter[str] = Counter()
    refused = 0
    for value, count in counts.items():
        try:
            normal = parse_line(shape, value)
        except BadInput:
            refused += 1
            continue
        for each in normal:
            parsed[each] += count
    return Parsed(parsed, refused)


def preview(counts: Counter[str]) -> list[str]:
    """The top values before enrolment, when no policy says what they are or how many count."""
    merged: Counter[str] = Counter()
    for value, count in counts.items():
        try:
            merged[normalise_text(value)] += count
        except BadInput:
            merged[printable(value)] += count  # a long vector, perhaps
    return [value for value, _ in merged.most_common() if value][:PREVIEW_SIZE]
