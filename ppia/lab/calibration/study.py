"""A *study* is all the figures for one policy and one population: for each feature alone, and for the whole policy.

Where a guesser does well against a set, the study also suggests common values to ignore, and measures what that gains.
Its *advice* is the rule that refuses the fewest owners within the wanted false-accept rate.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import msgspec

from ppia.features.policy import Policy, Rule
from ppia.features.sets import MAX_IGNORED, BaseSetShape
from ppia.features.shapes import Shape, Values
from ppia.lab.calibration.advice import allowed_thresholds
from ppia.lab.calibration.attempts import Attempts, Progress, score_feature
from ppia.lab.calibration.merging import popularity
from ppia.lab.calibration.population import Column, Population
from ppia.lab.calibration.rates import Curve, Estimate, Guessing, Histograms, Point, guess
from ppia.lab.calibration.search import BALANCED, Search, cross_validated, within
from ppia.lab.calibration.takeovers import Takeovers, Windowed

HIGH_GUESSING = 0.1
_HIGH_REJECTS = 0.5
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
class Setting:
    """A rule, for the whole policy or for one feature alone, and how often it errs."""

    rule: Rule
    rates: Estimate


@dataclass(frozen=True)
class Figures:
    """What is known of one feature alone, or of the whole policy."""

    curve: Curve
    current: Setting
    balanced: Setting
    wanted: Setting | None  # None if no rule keeps to the wanted false-accept rate
    guessing: Guessing


@dataclass(frozen=True)
class FeatureStudy:
    shape: Shape
    histograms: Histograms
    figures: Figures
    suggestion: Suggestion | None


@dataclass(frozen=True)
class Advice:
    setting: Setting
    held_out: Estimate | None
    guessing: Guessing


@dataclass(frozen=True)
class WindowStudy:
    seconds: float
    current: Windowed
    advised: Windowed | None


@dataclass(frozen=True)
class Study:
    users: int
    samples: int
    wanted_far: float
    attempts: int
    features: dict[str, FeatureStudy]
    policy: Figures
    advice: Advice | None
    window: WindowStudy | None
    warnings: list[str]


def _stages(progress: Progress, count: int) -> Iterator[Progress]:
    """Each stage of the work reports from 0 to 1, and gets an equal part of the whole."""

    def stage(number: int) -> Progress:
        return lambda fraction: progress((number + fraction) / count)

    return map(stage, itertools.count())


def _alone(name: str, threshold: int) -> Rule:
    return Rule({name: threshold}, {name: 1}, 1)


def _is_worse(point: Point, other: Point) -> bool:
    return point.far >= other.far and point.frr >= other.frr and point[1:] != other[1:]


class _Analysis:
    """Scores a population once, and works out each part of a study from that."""

    def __init__(
        self,
        policy: Policy,
        population: Population,
        columns: Mapping[str, Column],
        wanted_far: float,
        guesses: int,
        stages: Iterator[Progress],
    ) -> None:
        self._policy = policy
        self._population = population
        self._columns = columns
        self._wanted_far = wanted_far
        self._guesses = guesses
        self._stages = stages
        shapes = policy.shape.features
        self._allowed = {name: allowed_thresholds(policy, name) for name in shapes}
        scores = {name: score_feature(shapes[name], columns[name], population.owners, next(stages)) for name in shapes}
        self._attempts = Attempts(population, shapes, scores)

    def _setting(self, rule: Rule) -> Setting:
        return Setting(rule, self._attempts.estimate(self._attempts.accepted(rule)))

    def _guess(self, rule: Rule) -> Guessing:
        profiles = {name: column.profiles for name, column in self._columns.items()}
        return guess(Policy(self._policy.shape, rule), profiles, self._guesses)

    def _guess_alone(self, name: str, shape: Shape, threshold: int, profiles: Sequence[Values]) -> Guessing:
        alone = Policy(msgspec.structs.replace(self._policy.shape, features={name: shape}), _alone(name, threshold))
        return guess(alone, {name: profiles}, self._guesses)

    def _suggest(self, name: str, current: Point, progress: Progress) -> Suggestion | None:
        shape = self._policy.shape.features[name]
        if not isinstance(shape, BaseSetShape):  # Only sets have an `ignore` list.
            return None
        enough = max(_COMMON_USERS, _COMMON_SHARE * self._population.users)
        room = min(_MOST_SUGGESTED, MAX_IGNORED - len(shape.ignore))
        common = [value for value, users in popularity(self._columns[name].profiles)[:room] if users >= enough]
        ignore = [*shape.ignore, *common]
        shape = msgspec.structs.replace(shape, ignore=tuple(sorted(ignore)))
        column = self._population.prepared(name, shape)
        if not common or not any(column.profiles):
            return None
        curve = score_feature(shape, column, self._population.owners, progress).histograms.curve(shape.thresholds)
        no_worse = [point for point in curve.only(self._allowed[name]).points if not _is_worse(point, current)]
        if not no_worse:
            return None
        balanced = Curve(no_worse).balanced()
        try:
            guessing = self._guess_alone(name, shape, balanced.threshold, column.profiles)
        except ValueError:  # the longer list would put the policy past its size limit
            return None
        return Suggestion(ignore, curve.equal_error_rate(), balanced, guessing)

    def feature(self, name: str) -> FeatureStudy:
        progress = next(self._stages)
        shape = self._policy.shape.features[name]
        threshold = self._policy.rule.thresholds[name]
        histograms = self._attempts.scores[name].histograms
        curve = histograms.curve(shape.thresholds)
        allowed = curve.only(self._allowed[name])
        wanted = None
        if point := allowed.within(self._wanted_far):
            wanted = self._setting(_alone(name, point.threshold))
        figures = Figures(
            curve,
            current=self._setting(_alone(name, threshold)),
            balanced=self._setting(_alone(name, allowed.balanced().threshold)),
            wanted=wanted,
            guessing=self._guess_alone(name, shape, threshold, self._columns[name].profiles),
        )
        suggestion = None
        if figures.guessing.before_lockout >= HIGH_GUESSING:
            suggestion = self._suggest(name, curve.at(threshold), progress)
        return FeatureStudy(shape, histograms, figures, suggestion)

    def whole(self) -> Figures:
        given = self._policy.rule
        search = Search(self._attempts, self._attempts.whole, given, self._allowed)
        balanced = search.best(BALANCED, next(self._stages))
        best = search.best(within(self._wanted_far), next(self._stages))
        wanted = None
        if best.rates.far <= self._wanted_far:
            wanted = self._setting(best.rule)
        return Figures(search.curve(), self._setting(given), self._setting(balanced.rule), wanted, self._guess(given))

    def advice(self, whole: Figures) -> Advice | None:
        progress = next(self._stages)
        if whole.wanted is None or whole.wanted.rates.frr == 1:
            return None
        goal = within(self._wanted_far)
        held_out = cross_validated(self._attempts, self._policy.rule, self._allowed, goal, progress)
        return Advice(whole.wanted, held_out, self._guess(whole.wanted.rule))


def _data_warnings(policy: Policy, population: Population) -> Iterator[str]:
    if population.users < _FEW_USERS:
        yield f"only {population.users} users have a profile, so these rates are rough; collect {_FEW_USERS} or more"
    if strangers := sum(owner >= population.users for owner in population.owners):
        yield f"{strangers} samples belong to users without a profile, and count only as impostors"
    for name, shape in policy.shape.features.items():
        for side, records in zip(("profiles", "samples"), population.columns[name], strict=True):
            if empty := records.count(()):
                yield f"{name}: {empty} of {len(records)} {side} have no values, and fail this feature"
            most = shape.most_values
            if long := sum(len(values) > most for values in records):
                yield f"{name}: {long} {side} have more than {most} values; those past the size are dropped"


def _guessing_warnings(
    features: Mapping[str, FeatureStudy], whole: Figures, advice: Advice | None, attempts: int
) -> Iterator[str]:
    risks = {f"'{name}' alone": feature.figures.guessing for name, feature in features.items() if len(features) > 1}
    risks["this policy"] = whole.guessing
    if advice and advice.setting != whole.current:
        risks["the advised policy"] = advice.guessing
    for what, guessing in risks.items():
        if guessing.before_lockout >= HIGH_GUESSING:
            yield (
                f"an informed guesser passes {what} for {guessing.before_lockout:.0%} of users before the lock-out "
                f"(attempts: {attempts}); ignore common values, tighten thresholds or require another feature"
            )


def _study_window(
    takeovers: Takeovers, policy: Policy, advice: Advice | None, stages: Iterator[Progress]
) -> WindowStudy:
    current = takeovers.under(policy, next(stages))
    advised = None
    if advice:
        advised = takeovers.under(Policy(policy.shape, advice.setting.rule), next(stages))
    return WindowStudy(takeovers.window, current, advised)


def study(
    policy: Policy, population: Population, wanted_far: float, attempts: int, window: float | None, progress: Progress
) -> Study:
    """`attempts` is how many the guesser has. With a `window`, in seconds, the population must be dated."""
    columns = {name: population.prepared(name, shape) for name, shape in policy.shape.features.items()}
    stage_count = 2 * len(columns) + 3  # each feature's scores and suggestion, two searches, and the cross-validation
    takeovers = None
    if window:
        takeovers = Takeovers(population, columns, window)  # It may refuse the records, so it precedes the long work.
        stage_count += 2
    stages = _stages(progress, stage_count)

    analysis = _Analysis(policy, population, columns, wanted_far, attempts, stages)
    features = {name: analysis.feature(name) for name in columns}
    whole = analysis.whole()
    if len(features) == 1:
        # The feature's own curve has every threshold, and the search's only those that it tried.
        (only,) = features.values()
        whole = dataclasses.replace(whole, curve=only.figures.curve)
    advice = analysis.advice(whole)
    windowed = None
    if takeovers:
        windowed = _study_window(takeovers, policy, advice, stages)

    warnings = [*_data_warnings(policy, population), *_guessing_warnings(features, whole, advice, attempts)]
    impostors = next(iter(features.values())).histograms.impostor.total()
    if 0 < wanted_far * impostors < 1:
        warnings.append(f"{impostors} impostor attempts are too few to measure a false-accept rate of {wanted_far:g}")
    if advice and advice.setting.rates.frr > _HIGH_REJECTS:
        warnings.append("the advised policy refuses most of the owners' samples; add a feature, or raise --far")
    samples = len(population.owners)
    return Study(population.users, samples, wanted_far, attempts, features, whole, advice, windowed, warnings)
