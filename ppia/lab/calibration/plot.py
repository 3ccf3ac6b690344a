"""Score distributions and ROC curves. Labels hold feature names and numbers, never anybody's values."""

from pathlib import Path
from typing import TYPE_CHECKING

from ppia.lab.calibration.study import FeatureStudy, PolicyStudy, Study
from ppia.plots import save_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OWNER, _IMPOSTOR = "#0072b2", "#d55e00"
_MOST_BARS = 80


def _distributions(axes: "Axes", name: str, feature: FeatureStudy) -> None:
    genuine, impostor, threshold = feature.histograms.genuine, feature.histograms.impostor, feature.current.threshold
    low, high = min(threshold, *genuine, *impostor), max(threshold, *genuine, *impostor)
    width = (high - low) // _MOST_BARS + 1
    cut = feature.shape.boundary(threshold)
    first = cut - (int(cut - low) // width + 1) * width  # so that no bar straddles the threshold
    edges = [first + step * width for step in range(int(high - first) // width + 2)]
    for counts, label, colour in ((genuine, "owners", _OWNER), (impostor, "impostors", _IMPOSTOR)):
        shares = [100 * count / counts.total() for count in counts.values()]
        axes.hist(list(counts), edges, weights=shares, alpha=0.55, color=colour, label=label)
    axes.axvline(cut, color="black", linestyle="--", label=f"{feature.shape.threshold_key()} = {threshold}")
    axes.set(title=f"{name}: scores", xlabel=feature.shape.score_name, ylabel="share of attempts (%)")
    axes.locator_params(axis="x", integer=True)
    axes.legend()


def _roc(axes: "Axes", name: str, part: FeatureStudy | PolicyStudy) -> None:
    points, eer = part.curve.with_ends(), 100 * part.curve.equal_error_rate()
    axes.plot([100 * far for far, _ in points], [100 - 100 * frr for _, frr in points], color=_OWNER)
    axes.plot([0, 100], [0, 100], ":", color="grey", label="chance")
    axes.plot(eer, 100 - eer, "o", color=_IMPOSTOR, label=f"equal error rate, {eer:.1f}%")
    axes.plot(100 * part.current.far, 100 - 100 * part.current.frr, "x", color="black", ms=9, label="in the policy")
    axes.set(title=f"{name}: ROC", xlabel="impostors accepted (%)", ylabel="owners accepted (%)")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")


def save_plot(study: Study, path: Path) -> None:
    from matplotlib.figure import Figure

    several = len(study.features) > 1
    rows = len(study.features) + several
    figure = Figure(figsize=(11, 3.8 * rows), layout="constrained")
    grid = figure.add_gridspec(rows, 2)
    for row, (name, feature) in enumerate(study.features.items()):
        _distributions(figure.add_subplot(grid[row, 0]), name, feature)
        _roc(figure.add_subplot(grid[row, 1]), name, feature)
    if several:
        _roc(figure.add_subplot(grid[-1, :]), "whole policy", study.policy)
    save_figure(figure, path)
