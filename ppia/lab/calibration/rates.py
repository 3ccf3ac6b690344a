"""From scores to error rates.

A histogram of the owners' scores and one of the impostors' make a `Curve`, which gives two rates for each threshold:
FAR, the share of impostors accepted, and FRR, the share of genuine attempts refused.

Those rates count impostors who behave as themselves. A *guesser* knows what people are like in general, and tries the
most common values instead. He can do far better, so he is measured apart.
"""

import itertools
import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ppia.features.policy import Policy
from ppia.features.shapes import Values
from ppia.lab.calibration.merging import typical

_Z = 1.96  # 95% of a normal distribution lies within so many standard deviations


class Rates(NamedTuple):
    far: float
    frr: float


class Estimate(NamedTuple):
    far: float
    frr: float
    far_interval: tuple[float, float]
    frr_interval: tuple[float, float]


def interval(rate: float, errors: Counter[int], tries: Counter[int], attempts: int, groups: int) -> tuple[float, float]:
    """The 95% interval of a rate, given the `errors` and the `tries` that each user had a part in.

    One person's attempts are alike, so they are worth fewer independent ones. The spread between users says how many,
    and Wilson's interval is taken for that number. Without any spread, as when nobody errs, each of the `groups` of
    attempts with the same people counts as one.
    """
    size: float = groups
    spread = sum((errors[user] - rate * count) ** 2 for user, count in tries.items())
    if spread > 1e-9:
        variance = spread / attempts**2 * len(tries) / (len(tries) - 1)
        size = min(attempts, rate * (1 - rate) / variance)
    centre = rate + _Z**2 / (2 * size)
    reach = _Z * math.sqrt(rate * (1 - rate) / size + _Z**2 / (4 * size**2))
    scale = 1 + _Z**2 / size
    # Rounding must not put an end past 0 or 1, or on the wrong side of the rate.
    low = min(rate, max(0.0, (centre - reach) / scale))
    high = max(rate, min(1.0, (centre + reach) / scale))
    return low, high


class Point(NamedTuple):
    threshold: int
    far: float
    frr: float


@dataclass
class Histograms:
    """How often each score came up, for owners against their own profile and for everybody else."""

    genuine: Counter[int] = field(default_factory=Counter)
    impostor: Counter[int] = field(default_factory=Counter)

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

    def only(self, thresholds: Collection[int]) -> "Curve":
        kept = set(thresholds)
        return Curve([point for point in self.points if point.threshold in kept])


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
