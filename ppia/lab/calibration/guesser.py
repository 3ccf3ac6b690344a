"""An attacker who knows what people are like in general, and nothing about the victim.

Error rates count impostors who behave as themselves. Someone who tries the most common values instead can do far
better, so this is measured apart.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ppia.features.policy import Policy
from ppia.features.shapes import Values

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
        options: list[Behaviour] = [{name: s.typical([each.profile[name] for each in known]) for name, s in shapes}]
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
