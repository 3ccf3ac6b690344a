"""From scores to error rates.

Every sample is scored against every profile. Against its own user's it is a *genuine* attempt, and against any other an
*impostor's*. Only a histogram of each is kept, so memory does not grow with the number of pairs. A `Curve` then gives
two rates for each threshold: FAR, the share of impostors accepted, and FRR, the share of genuine attempts refused.

A policy with several features has no single threshold to vary. Its curve runs along a *ladder* of policies instead.

Those rates count impostors who behave as themselves. A *guesser* knows what people are like in general, and tries the
most common values instead. He can do far better, so he is measured apart.
"""

import bisect
import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from ppia.features.policy import Policy
from ppia.features.shapes import Shape, Values
from ppia.lab.calibration.merging import typical
from ppia.lab.calibration.population import Column

Owners = Sequence[int | None]  # as in `Population`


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
    """The point with the least cost. Of several, the middle one leaves the most room on both sides."""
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


def _scores(shape: Shape, column: Column) -> Iterator[list[int]]:
    return (list(map(shape.scorer(profile), column.samples)) for profile in column.profiles)


def _tally(rows: Iterator[list[int]], owners: Owners) -> Histograms:
    own: dict[int | None, list[int]] = {}
    for position, owner in enumerate(owners):
        own.setdefault(owner, []).append(position)
    everybody: Counter[int] = Counter()
    genuine: Counter[int] = Counter()
    for user, row in enumerate(rows):
        everybody.update(row)
        genuine.update(row[position] for position in own.get(user, ()))
    return Histograms(genuine, everybody - genuine)


def score_feature(shape: Shape, column: Column, owners: Owners) -> Histograms:
    return _tally(_scores(shape, column), owners)


def ladder(policy: Policy, curves: Mapping[str, Curve]) -> list[Policy]:
    """Policies from strict to loose. On each rung, every feature is as loose as one shared false-accept rate allows."""
    fars = {name: [point.far for point in curve.points] for name, curve in curves.items()}
    rungs = []
    for level in sorted({far for each in fars.values() for far in each}):
        points = {name: curves[name].points[max(bisect.bisect(fars[name], level) - 1, 0)] for name in curves}
        rungs.append(policy.with_thresholds({name: point.threshold for name, point in points.items()}))
    return rungs


def _outcome(policy: Policy, rungs: Sequence[Policy]) -> Callable[..., int]:
    """A function from one attempt's scores to two answers, packed into one number so that one histogram holds both.

    The number is twice the position of the first rung that accepts, plus 1 if `policy` itself accepts.
    """

    @lru_cache(maxsize=2**16)
    def outcome(*scores: int) -> int:
        named = dict(zip(policy.shape.features, scores, strict=True))
        return 2 * bisect.bisect_left(rungs, True, key=lambda rung: rung.accepts(named)) + policy.accepts(named)

    return outcome


def score_policy(
    policy: Policy, rungs: Sequence[Policy], columns: Mapping[str, Column], owners: Owners
) -> tuple[Curve, Point]:
    """The curve whose thresholds are positions in `rungs`, and the rates of `policy` itself."""
    outcome = _outcome(policy, rungs)
    by_feature = (_scores(shape, columns[name]) for name, shape in policy.shape.features.items())
    outcomes = _tally((list(map(outcome, *rows)) for rows in zip(*by_feature, strict=True)), owners)
    first_rung = outcomes.regrouped(lambda both: both // 2)
    refused = outcomes.regrouped(lambda both: 1 - both % 2)
    return first_rung.curve(range(len(rungs))), refused.curve(range(1)).points[0]


_FOLDS = 10
_BORROWED_PROFILES = 20

Behaviour = Mapping[str, Values]


class Guessing(NamedTuple):
    """Shares of the users whose profile lets the guesser in."""

    first_attempt: float
    before_lockout: float
    first_attempt_in_sample: float  # when the victim's own profile is among those that the guess is made from


class _Victim:
    def __init__(self, policy: Policy, profile: Behaviour) -> None:
        self.profile, self._policy = profile, policy
        self._scorers = {name: shape.scorer(profile[name]) for name, shape in policy.shape.features.items()}

    def admits(self, guess: Behaviour) -> bool:
        return self._policy.accepts({name: score(guess[name]) for name, score in self._scorers.items()})


def _guesses(policy: Policy, known: Sequence[_Victim], attempts: int) -> list[Behaviour]:
    """One guess for each attempt, chosen by how many of the `known` people it would pass as.

    The first is the typical person. Each later one is chosen for those whom the earlier ones missed: it is either
    typical of them, or the profile of one of them.
    """
    guesses: list[Behaviour] = []
    while known and len(guesses) < attempts:
        shapes = policy.shape.features.items()
        options: list[Behaviour] = [{name: typical(s, [each.profile[name] for each in known]) for name, s in shapes}]
        if guesses:
            options += [each.profile for each in known[:: -(-len(known) // _BORROWED_PROFILES)]]
        untried = [option for option in options if option not in guesses]
        if not untried:
            break
        guesses.append(max(untried, key=lambda option: sum(each.admits(option) for each in known)))
        known = [each for each in known if not each.admits(guesses[-1])]
    return guesses


def guess(policy: Policy, profiles: Mapping[str, Sequence[Values]], attempts: int) -> Guessing:
    """Each tenth of the users is attacked with guesses made from the other nine."""
    victims = [_Victim(policy, dict(zip(profiles, each, strict=True))) for each in zip(*profiles.values(), strict=True)]
    at_once = in_time = 0
    for fold in range(min(_FOLDS, len(victims))):
        guesses = _guesses(policy, [each for n, each in enumerate(victims) if n % _FOLDS != fold], attempts)
        for victim in victims[fold::_FOLDS]:
            admitted = [victim.admits(each) for each in guesses]
            at_once += any(admitted[:1])
            in_time += any(admitted)
    (first,) = _guesses(policy, victims, 1)
    in_sample = sum(victim.admits(first) for victim in victims)
    return Guessing(at_once / len(victims), in_time / len(victims), in_sample / len(victims))
