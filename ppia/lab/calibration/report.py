"""A study as JSON and as text."""

import re
import textwrap
from collections.abc import Callable, Iterator, Mapping
from typing import Any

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
