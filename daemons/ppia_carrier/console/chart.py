"""Where the bars and lines of a feature's scores go. All is in per cent, so the picture fits any width."""

from collections import Counter
from typing import NamedTuple

from ppia_carrier.operations.scores import FeatureScores

_MOST_BARS = 66
_MOST_TICKS = 9


class Bar(NamedTuple):
    left: float
    width: float
    height: float  # of the tallest of its kind
    lowest: int
    highest: int
    checks: int


class Chart(NamedTuple):
    bars: dict[str, list[Bar]]  # by the kind of check
    thresholds: dict[str, float]  # where each kind's refusals end
    ticks: dict[int, float]


def _tick_step(span: int) -> int:
    steps: list[int] = [base * 10**power for power in range(12) for base in (1, 2, 5)]
    return next(step for step in steps if span / step < _MOST_TICKS)


def lay_out(scores: FeatureScores) -> Chart:
    seen = [*scores.ladder(), *(score for histogram in scores.histograms.values() for score in histogram)]
    margin = scores.shape.highest_score // 16
    low, high = max(0, min(seen) - margin), min(scores.shape.highest_score, max(seen) + margin)
    span = high - low + 1
    per_bar = -(-span // _MOST_BARS)

    def place(score: float) -> float:
        return round(100 * (score - low + 0.5) / span, 2)

    def bars(kind: str) -> list[Bar]:
        # One bar begins at the threshold, so that none holds both passed and refused scores.
        edge = round(scores.shape.boundary(scores.thresholds[kind]) + 0.5)
        counts: Counter[int] = Counter()
        for score, count in scores.histograms[kind].items():
            counts[edge + (score - edge) // per_bar * per_bar] += count
        width, tallest = round(85 * per_bar / span, 2), max(counts.values(), default=1)
        return [
            Bar(place(start - 0.5), width, 100 * count / tallest, start, start + per_bar - 1, count)
            for start, count in sorted(counts.items())
        ]

    step = _tick_step(span)
    return Chart(
        {kind: bars(kind) for kind in scores.kinds},
        {kind: place(scores.shape.boundary(threshold)) for kind, threshold in scores.thresholds.items()},
        {score: place(score) for score in range(-(-low // step) * step, high + 1, step)},
    )
