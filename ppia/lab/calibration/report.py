"""A study as JSON, as text and as a plot. A plot holds names of features and numbers, never anybody's values."""

import re
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ppia.common.clock import describe_duration
from ppia.common.plots import save_figure
from ppia.features.policy import Rule
from ppia.lab.calibration.rates import Estimate, Guessing
from ppia.lab.calibration.study import Advice, FeatureStudy, Figures, Setting, Study, WindowStudy
from ppia.lab.calibration.takeovers import Windowed


def _figures(figures: Figures, named: Callable[[Rule], dict[str, Any]]) -> dict[str, Any]:
    def setting_json(setting: Setting) -> dict[str, Any]:
        return named(setting.rule) | setting.rates._asdict()

    return {
        "eer": figures.curve.equal_error_rate(),
        **setting_json(figures.balanced),
        "at_policy": setting_json(figures.current),
        "at_wanted_far": figures.wanted and setting_json(figures.wanted),
        "guesser": figures.guessing._asdict(),
    }


def _feature_json(name: str, feature: FeatureStudy) -> dict[str, Any]:
    figures = _figures(feature.figures, lambda rule: {"threshold": rule.thresholds[name]})
    better = feature.suggestion
    figures["suggested_ignore"] = better.ignore if better else []
    figures["with_suggested_ignore"] = better and {
        "eer": better.eer,
        **better.balanced._asdict(),
        "guesser": better.guessing._asdict(),
    }
    return figures


def _rule_json(rule: Rule) -> dict[str, Any]:
    return {"thresholds": rule.thresholds, "needed": rule.needed}


def _advice_json(advice: Advice, policy_text: str) -> dict[str, Any]:
    return {
        **_rule_json(advice.setting.rule),
        **advice.setting.rates._asdict(),
        "held_out": advice.held_out and advice.held_out._asdict(),
        "guesser": advice.guessing._asdict(),
        "toml": policy_text,
    }


def _window_json(window: WindowStudy) -> dict[str, Any]:
    return {
        "seconds": window.seconds,
        "at_policy": window.current._asdict(),
        "at_advice": window.advised and window.advised._asdict(),
    }


def as_json(study: Study, policy_text: str) -> dict[str, Any]:
    """`policy_text` is the file that follows the study's advice, if it has any."""
    return {
        "features": {name: _feature_json(name, feature) for name, feature in study.features.items()},
        "policy": _figures(study.policy, _rule_json),
        "advice": study.advice and _advice_json(study.advice, policy_text),
        "window": study.window and _window_json(study.window),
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


def _row(label: str, far: str, frr: str, setting: str = "") -> str:
    return f"  {label:<19}{far:<24}{frr:<24}{setting}".rstrip()


def _rate(rate: float, interval: tuple[float, float]) -> str:
    low, high = interval
    return f"{rate:>7.2%} ({100 * low:.2f}-{100 * high:.2f})"


def _rates_row(label: str, rates: Estimate, setting: str = "") -> str:
    return _row(label, _rate(rates.far, rates.far_interval), _rate(rates.frr, rates.frr_interval), setting)


def _guesser_line(guessing: Guessing) -> str:
    return (
        f"  An informed guesser gets in for {guessing.first_attempt:.0%} of users at once, "
        f"and for {guessing.before_lockout:.0%} before the lock-out."
    )


def _section(title: str, study: Study, figures: Figures, describe: Callable[[Rule], str]) -> Iterator[str]:
    yield f"\n{title}: equal error rate {figures.curve.equal_error_rate():.2%}"
    yield _row("", "  false accepts", " false rejects")
    wanted = f"for FAR <= {study.wanted_far * 100:.3g}%"
    for label, setting in (
        ("in the policy", figures.current),
        ("balanced", figures.balanced),
        (wanted, figures.wanted),
    ):
        if setting:
            yield _rates_row(label, setting.rates, describe(setting.rule))
        else:
            yield _row(label, "  no threshold is strict enough", "")
    yield _guesser_line(figures.guessing)


def _feature_lines(study: Study, name: str, feature: FeatureStudy) -> Iterator[str]:
    def setting(threshold: int) -> str:
        return f"{feature.shape.threshold_key()} = {threshold}"

    yield from _section(name, study, feature.figures, lambda rule: setting(rule.thresholds[name]))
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


def _listed(rule: Rule) -> str:
    thresholds = ", ".join(f"{name} {threshold}" for name, threshold in rule.thresholds.items())
    if len(rule.thresholds) == 1:
        return thresholds
    return f"{thresholds}; needed {rule.needed}"


def _advice_lines(advice: Advice | None) -> Iterator[str]:
    if advice is None:
        yield "\nNo advice: no rule that lets an owner in keeps to --far. Add a feature, or raise --far."
        return
    yield f"\nAdvice: {_listed(advice.setting.rule)}"
    yield _rates_row("on these records", advice.setting.rates)
    if advice.held_out:
        yield _rates_row("on held-out users", advice.held_out)
    yield _guesser_line(advice.guessing)


def _thieves(share: str, seconds: float | None) -> str:
    if seconds is None:
        return f"fewer than {share} are refused"
    if not seconds:
        return f"{share} are refused at once"
    return f"{share} are refused within {describe_duration(seconds)}"


def _windowed_lines(label: str, windowed: Windowed) -> Iterator[str]:
    half = _thieves("half", windowed.median_seconds)
    most = _thieves("nine in ten", windowed.nine_in_ten_seconds)
    yield f"  {label:<19}Of the thieves, {half}, and {most}."
    yield f"  {'':<19}{1 - windowed.refused:.1%} outlast the window. {windowed.frr:.1%} of owners' windows are refused."


def as_text(study: Study, policy_text: str) -> str:
    """`policy_text` is the file that follows the study's advice, if it has any."""
    lines = [
        f"{study.users} users, {study.samples} samples; attempts before the lock-out: {study.attempts}",
        "In brackets: 95% intervals, over users.",
    ]
    for name, feature in study.features.items():
        lines += _feature_lines(study, name, feature)
    if len(study.features) > 1:
        lines += _section("Whole policy", study, study.policy, _listed)
    lines += _advice_lines(study.advice)
    if window := study.window:
        lines.append(
            f"\nWith a window of {describe_duration(window.seconds)}, in {window.current.takeovers} takeovers:"
        )
        lines += _windowed_lines("in the policy", window.current)
        if window.advised:
            lines += _windowed_lines("as advised", window.advised)
    if study.advice:
        lines += ["\n# The advised policy. Save from here on, in the folder of the given one.", policy_text.rstrip()]
    return "\n".join(lines)


if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OWNER, _IMPOSTOR = "#0072b2", "#d55e00"
_MOST_BARS = 80


def _distributions(axes: "Axes", name: str, feature: FeatureStudy) -> None:
    genuine = feature.histograms.genuine
    impostor = feature.histograms.impostor
    threshold = feature.figures.current.rule.thresholds[name]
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


def _roc(axes: "Axes", name: str, part: Figures) -> None:
    points, eer = part.curve.with_ends(), 100 * part.curve.equal_error_rate()
    axes.plot([100 * far for far, _ in points], [100 - 100 * frr for _, frr in points], color=_OWNER)
    axes.plot([0, 100], [0, 100], ":", color="grey", label="chance")
    axes.plot(eer, 100 - eer, "o", color=_IMPOSTOR, label=f"equal error rate, {eer:.1f}%")
    current = part.current.rates
    axes.plot(100 * current.far, 100 - 100 * current.frr, "x", color="black", ms=9, label="in the policy")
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
        _roc(figure.add_subplot(grid[row, 1]), name, feature.figures)
    if several:
        _roc(figure.add_subplot(grid[-1, :]), "whole policy", study.policy)
    save_figure(figure, path)
