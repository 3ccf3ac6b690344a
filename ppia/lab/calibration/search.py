"""Finds the thresholds, and the `needed`, that serve a goal best.

Loosening a threshold never lowers false accepts, and never raises false rejects. So in the grid of two features'
thresholds, a staircase parts the rules that are strict enough for a goal from those that are not, and the best rule is
next to it. Walking along it takes as many steps as the grid's two sides, and finds what trying the whole grid would.

With more features, the search walks one pair after another until nothing improves. That can miss the very best rule.
The given rule is always among those tried, so the result is never worse than it.
"""

import bisect
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from ppia.features.policy import Rule
from ppia.lab.calibration.attempts import Attempts, Progress, Trial
from ppia.lab.calibration.rates import Curve, Estimate, Point, Rates

_FOLDS = 5
_MOST_THRESHOLDS = 250  # of one feature among several. A step then passes under half a percent of the owners' samples.
_MOST_VOTES = 16
_STARTS = 12


class Goal(NamedTuple):
    strict_enough: Callable[[Rates], bool]
    cost: Callable[[Rates], tuple[float, ...]]


BALANCED = Goal(lambda rates: rates.far <= rates.frr, lambda rates: (max(rates), sum(rates)))


def within(far: float) -> Goal:
    """The fewest false rejects that `far` allows. If it cannot be met, the fewest false accepts."""
    return Goal(lambda rates: rates.far <= far, lambda rates: (max(rates.far, far), rates.frr, rates.far))


class Tried(NamedTuple):
    rule: Rule
    rates: Rates


def _spread(values: Sequence[int], most: int) -> Sequence[int]:
    """At most so many values, evenly spaced, with the first and the last."""
    if len(values) <= most:
        return values
    return [values[step * (len(values) - 1) // (most - 1)] for step in range(most)]


def _votes(rule: Rule) -> list[int]:
    """The values of `needed` that decide differently, which are the sums of some of the weights."""
    sums = {0}
    for weight in rule.weights.values():
        sums |= {total + weight for total in sums}
    given = min(total for total in sums if total >= rule.needed)
    return [rule.needed, *_spread(sorted(sums - {0, given}), _MOST_VOTES)]


def _steps(attempts: Attempts, name: str, allowed: Sequence[int], given: int) -> list[int]:
    """The thresholds that are worth trying, from strict to loose. One that is no owner's score only adds impostors."""
    genuine = attempts.scores[name].histograms.genuine
    useful = set(genuine)
    if len(useful) > _MOST_THRESHOLDS and len(attempts.shapes) > 1:
        useful = set(_spread(sorted(genuine.elements()), _MOST_THRESHOLDS))
    useful |= {allowed[0], given}
    return [threshold for threshold in allowed if threshold in useful]


class Search:
    """Looks for rules that differ from `given` only in `needed` and the thresholds, judging them by `trial`.

    `allowed` has the thresholds that each feature may get, from strict to loose.
    """

    def __init__(self, attempts: Attempts, trial: Trial, given: Rule, allowed: Mapping[str, Sequence[int]]) -> None:
        self._attempts = attempts
        self._trial = trial
        self._given = given
        self._allowed = allowed
        self._steps = {name: _steps(attempts, name, allowed[name], given.thresholds[name]) for name in allowed}
        self._seen: set[Rates] = set()

    def _varying(self, rule: Rule, names: Sequence[str]) -> Callable[..., Tried]:
        """A function that tries the rule with other thresholds for the named features."""
        accepted = self._attempts.varying(rule, names)

        def try_with(*thresholds: int) -> Tried:
            changed = dict(zip(names, thresholds, strict=True))
            rates = self._trial.rates(accepted(changed))
            self._seen.add(rates)
            return Tried(replace(rule, thresholds=rule.thresholds | changed), rates)

        return try_with

    def _try(self, rule: Rule) -> Tried:
        return self._varying(rule, ())()

    def _starts(self, needed: int) -> list[Tried]:
        """The given thresholds, and then rules whose features loosen together."""
        rule = replace(self._given, needed=needed)
        starts = [self._try(rule)]
        for rung in range(_STARTS + 1):
            thresholds = {name: steps[rung * (len(steps) - 1) // _STARTS] for name, steps in self._steps.items()}
            starts.append(self._try(replace(rule, thresholds=thresholds)))
        return starts

    def _staircase(self, rule: Rule, first: str, second: str, goal: Goal) -> list[Tried]:
        """Loosen the first feature while the goal allows it, and otherwise tighten the second."""
        try_with = self._varying(rule, (first, second))
        loosening = self._steps[first][::-1]
        tightening = self._steps[second][:]
        walked = []
        while loosening and tightening:
            walked.append(try_with(loosening[-1], tightening[-1]))
            if goal.strict_enough(walked[-1].rates):
                loosening.pop()
            else:
                tightening.pop()
        return walked

    def _best_with(self, needed: int, goal: Goal) -> Tried:
        def cost(tried: Tried) -> tuple[float, ...]:
            return goal.cost(tried.rates)

        names = list(self._steps)
        best = min(self._starts(needed), key=cost)
        if len(names) == 1:
            return min(best, *map(self._varying(best.rule, names), self._steps[names[0]]), key=cost)
        pairs = list(itertools.pairwise(names))
        if len(names) > 2:
            pairs.append((names[-1], names[0]))
        turns = itertools.cycle(pairs)
        unwalked = len(pairs)
        while unwalked:
            found = min(self._staircase(best.rule, *next(turns), goal), key=cost)
            if cost(found) < cost(best):
                best = found
                unwalked = len(pairs)
            unwalked -= 1
        return best

    def _settled(self, tried: Tried, name: str) -> Tried:
        """Tighten one feature as far as costs the owners nothing.

        Several thresholds may then give the same rates. The given one is kept if it is among them. Otherwise the middle
        one leaves the most room on both sides.
        """
        try_with = self._varying(tried.rule, [name])
        allowed = self._allowed[name]
        start = bisect.bisect_left(allowed, True, key=lambda each: try_with(each).rates.frr <= tried.rates.frr)
        rates = try_with(allowed[start]).rates
        end = bisect.bisect_left(allowed, True, lo=start, key=lambda each: try_with(each).rates != rates)
        if self._given.thresholds[name] in allowed[start:end]:
            return try_with(self._given.thresholds[name])
        return try_with(allowed[(start + end - 1) // 2])

    def best(self, goal: Goal, progress: Progress) -> Tried:
        votes = _votes(self._given)
        found = []
        for needed in votes:
            found.append(self._best_with(needed, goal))
            progress(len(found) / len(votes))
        best = min(found, key=lambda tried: goal.cost(tried.rates))
        for name in self._steps:
            best = self._settled(best, name)
        return best

    def curve(self) -> Curve:
        """Of the rules tried so far, those that no other beats on both rates. Their thresholds are only numbers."""
        points: list[Point] = []
        for far, frr in sorted(self._seen):
            if not points or frr < points[-1].frr:
                points.append(Point(len(points), far, frr))
        return Curve(points)


def cross_validated(
    attempts: Attempts, given: Rule, allowed: Mapping[str, Sequence[int]], goal: Goal, progress: Progress
) -> Estimate | None:
    """The rates to expect for new users: each fifth of the profiles is judged by the best rule for the other users.

    A rule's rates on the records that it was chosen for flatter it. None if there are too few users.
    """
    accepted = 0
    for fold in range(_FOLDS):
        unseen = range(fold, attempts.users, _FOLDS)
        trial = attempts.without(unseen)
        if not (trial.genuine and trial.impostor):
            return None
        best = Search(attempts, trial, given, allowed).best(goal, lambda _: None)
        accepted |= attempts.accepted(best.rule) & attempts.against(unseen)
        progress((fold + 1) / _FOLDS)
    return attempts.estimate(accepted)
