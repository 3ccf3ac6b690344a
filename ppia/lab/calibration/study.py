"""A *study* is all the figures for one policy and one population: for each feature alone, and for the whole policy.

Where a guesser does well against a set, the study also suggests common values to ignore, and measures what that gains.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import msgspec

from ppia.features.policy import Policy, Rule
from ppia.features.sets import MAX_IGNORED, BaseSetShape
from ppia.features.shapes import Shape
from ppia.lab.calibration.merging import popularity
from ppia.lab.calibration.population import Column, Population
from ppia.lab.calibration.rates import Curve, Guessing, Histograms, Point, guess, ladder, score_feature, score_policy

HIGH_GUESSING = 0.1
_COMMON_SHARE = 0.1
_COMMON_USERS = 3
_MOST_SUGGESTED = 100
_FEW_USERS = 20


@dataclass(frozen=True)
class Suggestion:
    """A longer `ignore` list, measured at its own balanced threshold."""

    ignore: list[str]
    eer: float
    balanced: Point
    guessing: Guessing


@dataclass(frozen=True)
class FeatureStudy:
    shape: Shape
    histograms: Histograms
    curve: Curve
    current: Point
    guessing: Guessing
    suggestion: Suggestion | None


@dataclass(frozen=True)
class PolicyStudy:
    curve: Curve
    thresholds: Mapping[int, Mapping[str, int]]  # what each threshold of `curve` means for every feature
    current: Point
    guessing: Guessing


@dataclass(frozen=True)
class Study:
    users: int
    samples: int
    wanted_far: float
    attempts: int
    features: dict[str, FeatureStudy]
    policy: PolicyStudy
    warnings: list[str]


def _guess_alone(policy: Policy, name: str, shape: Shape, threshold: int, column: Column, attempts: int) -> Guessing:
    alone = Policy(msgspec.structs.replace(policy.shape, features={name: shape}), Rule({name: threshold}, {name: 1}, 1))
    return guess(alone, {name: column.profiles}, attempts)


def _suggest(policy: Policy, name: str, column: Column, population: Population, attempts: int) -> Suggestion | None:
    shape = policy.shape.features[name]
    if not isinstance(shape, BaseSetShape):  # Only sets have an `ignore` list.
        return None
    enough = max(_COMMON_USERS, _COMMON_SHARE * population.users)
    room = min(_MOST_SUGGESTED, MAX_IGNORED - len(shape.ignore))
    common = [value for value, users in popularity(column.profiles)[:room] if users >= enough]
    ignore = [*shape.ignore, *common]
    shape = msgspec.structs.replace(shape, ignore=tuple(sorted(ignore)))
    column = population.prepared(name, shape)
    if not common or not any(column.profiles):
        return None
    curve = score_feature(shape, column, population.owners).curve(shape.thresholds)
    try:
        guessing = _guess_alone(policy, name, shape, curve.balanced().threshold, column, attempts)
    except ValueError:  # the longer list would put the policy past its size limit
        return None
    return Suggestion(ignore, curve.equal_error_rate(), curve.balanced(), guessing)


def _study_feature(policy: Policy, name: str, column: Column, population: Population, attempts: int) -> FeatureStudy:
    shape, threshold = policy.shape.features[name], policy.rule.thresholds[name]
    histograms = score_feature(shape, column, population.owners)
    curve = histograms.curve(shape.thresholds)
    guessing = _guess_alone(policy, name, shape, threshold, column, attempts)
    high = guessing.before_lockout >= HIGH_GUESSING
    suggestion = _suggest(policy, name, column, population, attempts) if high else None
    return FeatureStudy(shape, histograms, curve, curve.at(threshold), guessing, suggestion)


def _study_policy(
    policy: Policy,
    features: Mapping[str, FeatureStudy],
    columns: Mapping[str, Column],
    population: Population,
    attempts: int,
) -> PolicyStudy:
    if len(features) == 1:
        ((name, only),) = features.items()
        thresholds = {point.threshold: {name: point.threshold} for point in only.curve.points}
        return PolicyStudy(only.curve, thresholds, only.current, only.guessing)
    rungs = ladder(policy, {name: feature.curve for name, feature in features.items()})
    curve, current = score_policy(policy, rungs, columns, population.owners)
    guessing = guess(policy, {name: column.profiles for name, column in columns.items()}, attempts)
    return PolicyStudy(curve, dict(enumerate(rung.rule.thresholds for rung in rungs)), current, guessing)


def _data_warnings(policy: Policy, population: Population) -> Iterator[str]:
    if population.users < _FEW_USERS:
        yield f"only {population.users} users have a profile, so these rates are rough; collect {_FEW_USERS} or more"
    if strangers := population.owners.count(None):
        yield f"{strangers} samples belong to users without a profile, and count only as impostors"
    for name, shape in policy.shape.features.items():
        for side, records in zip(("profiles", "samples"), population.columns[name], strict=True):
            if empty := records.count(()):
                yield f"{name}: {empty} of {len(records)} {side} have no values, and fail this feature"
            most = shape.most_values
            if long := sum(len(values) > most for values in records):
                yield f"{name}: {long} {side} have more than {most} values; those past the size are dropped"


def _guessing_warnings(features: Mapping[str, FeatureStudy], whole: PolicyStudy, attempts: int) -> Iterator[str]:
    risks = {f"'{name}' alone": feature.guessing for name, feature in features.items() if len(features) > 1}
    for what, guessing in (risks | {"this policy": whole.guessing}).items():
        if guessing.before_lockout >= HIGH_GUESSING:
            yield (
                f"an informed guesser passes {what} for {guessing.before_lockout:.0%} of users before the lock-out "
                f"(attempts: {attempts}); ignore common values, tighten thresholds or require another feature"
            )


def study(policy: Policy, population: Population, wanted_far: float, attempts: int) -> Study:
    columns = {name: population.prepared(name, shape) for name, shape in policy.shape.features.items()}
    features = {name: _study_feature(policy, name, column, population, attempts) for name, column in columns.items()}
    whole = _study_policy(policy, features, columns, population, attempts)
    warnings = [*_data_warnings(policy, population), *_guessing_warnings(features, whole, attempts)]
    impostors = next(iter(features.values())).histograms.impostor.total()
    if 0 < wanted_far * impostors < 1:
        warnings.append(f"{impostors} impostor attempts are too few to measure a false-accept rate of {wanted_far:g}")
    return Study(population.users, len(population.owners), wanted_far, attempts, features, whole, warnings)
