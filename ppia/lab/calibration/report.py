"""A study as JSON, as text and as a plot. Labels hold feature names and numbers, never anybody's values."""

import re
import textwrap
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ppia.common.plots import save_figure
from ppia.lab.calibration.rates import Point
from ppia.lab.calibration.study import FeatureStudy, PolicyStudy, Study

_Thresholds = Callable[[int], dict[str, Any]]


def _rates(point: Point) -> dict[str, float]:
    return {"far": point.far, "frr": point.frr}


def _figures(study: Study, part: FeatureStudy | PolicyStudy, named: _Thresholds) -> dict[str, Any]:
    balanced, wanted = part.curve.balanced(), part.curve.within(study.wanted_far)
    return {
        "eer": part.curve.equal_error_rate(),
        **named(balanced.threshold),
        **_rates(balanced),
        "at_policy": _rates(part.current),
        "at_wanted_far": wanted and named(wanted.threshold) | _rates(wanted),
        "guesser": part.guessing._asdict(),
    }


def _feature_json(study: Study, feature: FeatureStudy) -> dict[str, Any]:
    figures = _figures(study, feature, lambda threshold: {"threshold": threshold})
    figures["at_policy"]["threshold"] = feature.current.threshold
    better = feature.suggestion
    figures["suggested_ignore"] = better.ignore if better else []
    figures["with_suggested_ignore"] = better and {
        "eer": better.eer,
        **better.balanced._asdict(),
        "guesser": better.guessing._asdict(),
    }
    return figures


def as_json(study: Study) -> dict[str, Any]:
    return {
        "features": {name: _feature_json(study, feature) for name, feature in study.features.items()},
        "policy": _figures(study, study.policy, lambda rung: {"thresholds": study.policy.thresholds[rung]}),
        "users": study.users,
        "samples": study.samples,
        "wanted_far": study.wanted_far,
        "attempts": study.attempts,
        "warnings": study.warnings,
    }


def _escaped(code: int) -> str:
    return f"\\u{code:04X}" if code <= 0xFFFF else f"\\U{code:08X}"


def toml_string(value: str) -> str:
    """Plain ASCII: nothing in it can end the string, act on a terminal or be lost in a legacy locale."""
    return '"' + re.sub(r'[^ -~]|["\\]', lambda found: _escaped(ord(found[0])), value) + '"'


def _section(
    title: str, study: Study, part: FeatureStudy | PolicyStudy, current: str, setting: Callable[[int], str]
) -> Iterator[str]:
    def row(label: str, point: Point, thresholds: str) -> str:
        return f"  {label:<20}{point.far:>14.2%}{point.frr:>15.2%}   {thresholds}"

    balanced, wanted = part.curve.balanced(), part.curve.within(study.wanted_far)
    label = f"for FAR <= {study.wanted_far * 100:.3g}%"
    yield f"\n{title}: equal error rate {part.curve.equal_error_rate():.2%}"
    yield f"  {'':<20}{'false accepts':>14}{'false rejects':>15}"
    yield row("in the policy", part.current, current)
    yield row("balanced", balanced, setting(balanced.threshold))
    yield row(label, wanted, setting(wanted.threshold)) if wanted else f"  {label:<20} no threshold is strict enough"
    yield (
        f"  An informed guesser gets in for {part.guessing.first_attempt:.0%} of users at once, "
        f"and for {part.guessing.before_lockout:.0%} before the lock-out."
    )


def _feature_lines(study: Study, name: str, feature: FeatureStudy) -> Iterator[str]:
    def setting(threshold: int) -> str:
        return f"{feature.shape.threshold_key()} = {threshold}"

    yield from _section(name, study, feature, setting(feature.current.threshold), setting)
    if better := feature.suggestion:
        yield (
            f"  With these lines in [features.{name}], the equal error rate is {better.eer:.2%}, and the guesser's "
            f"shares are {better.guessing.first_attempt:.0%} and {better.guessing.before_lockout:.0%}:"
        )
        yield f"    {setting(better.balanced.threshold)}\n    ignore = ["
        # NUL stands in for the spaces inside values, where a line must not break; toml_string escapes real ones.
        words = " ".join(toml_string(value).replace(" ", "\0") + "," for value in better.ignore)
        for line in textwrap.wrap(words, 110, break_long_words=False, break_on_hyphens=False):
            yield "      " + line.replace("\0", " ")
        yield "    ]"


def _listed(thresholds: Mapping[str, int]) -> str:
    return ", ".join(f"{name} {threshold}" for name, threshold in thresholds.items())


def as_text(study: Study) -> str:
    lines = [f"{study.users} users, {study.samples} samples; attempts before the lock-out: {study.attempts}"]
    for name, feature in study.features.items():
        lines += _feature_lines(study, name, feature)
    if len(study.features) > 1:
        whole = study.policy
        current = _listed({name: feature.current.threshold for name, feature in study.features.items()})
        lines += _section("Whole policy", study, whole, current, lambda rung: _listed(whole.thresholds[rung]))
    return "\n".join(lines)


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
