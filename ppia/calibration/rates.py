"""Error rates from histograms of scores."""

import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple


class Point(NamedTuple):
    threshold: int
    far: float
    frr: float


@dataclass
class Histograms:
    """How often each score came up, for owners against their own profile and for everybody else."""

    genuine: Counter[int] = field(default_factory=Counter)
    impostor: Counter[int] = field(default_factory=Counter)

    def regrouped(self, group: Callable[[int], int]) -> "Histograms":
        grouped = Histograms()
        for old, new in ((self.genuine, grouped.genuine), (self.impostor, grouped.impostor)):
            for score, count in old.items():
                new[group(score)] += count
        return grouped

    def curve(self, thresholds: range) -> "Curve":
        """`thresholds` runs from strict to loose, and the first one also passes every score beyond it."""
        owners, others = self.genuine.total(), self.impostor.total()
        passed = zip(thresholds, _passing(self.genuine, thresholds), _passing(self.impostor, thresholds), strict=True)
        return Curve(
            [Point(threshold, wrong / others, (owners - right) / owners) for threshold, right, wrong in passed]
        )


def _passing(counts: Mapping[int, int], thresholds: range) -> list[int]:
    beyond = sum(count for score, count in counts.items() if (score - thresholds[0]) * thresholds.step < 0)
    return [beyond + total for total in itertools.accumulate(counts.get(score, 0) for score in thresholds)]


def _middle_of_best(points: Sequence[Point], costs: Sequence[tuple[float, float]]) -> Point:
    """Among equals, the middle one leaves the most room on both sides."""
    least = min(costs)
    best = [point for point, cost in zip(points, costs, strict=True) if cost == least]
    return best[(len(best) - 1) // 2]


@dataclass(frozen=True)
class Curve:
    points: Sequence[Point]  # from strict to loose

    def with_ends(self) -> list[tuple[float, float]]:
        """Each (FAR, FRR), between passing nobody and passing everybody."""
        return [(0.0, 1.0), *((point.far, point.frr) for point in self.points), (1.0, 0.0)]

    def equal_error_rate(self) -> float:
        """Where the straight line between the two thresholds around FAR = FRR crosses it."""
        strict, loose = next(pair for pair in itertools.pairwise(self.with_ends()) if pair[1][0] >= pair[1][1])
        below, above = strict[1] - strict[0], loose[0] - loose[1]
        return strict[0] + (loose[0] - strict[0]) * below / (below + above)

    def balanced(self) -> Point:
        return _middle_of_best(self.points, [(max(far, frr), far + frr) for _, far, frr in self.points])

    def within(self, far: float) -> Point | None:
        """The threshold that rejects the fewest owners among those that keep to `far`."""
        allowed = [point for point in self.points if point.far <= far]
        return _middle_of_best(allowed, [(point.frr, point.far) for point in allowed]) if allowed else None

    def at(self, threshold: int) -> Point:
        return next(point for point in self.points if point.threshold == threshold)
