"""Invented policies, owners and strangers. All of it follows from a seed, so a long run need not remember samples."""

import random
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ppia.features.policy import Policy
from ppia.features.sets import SetShape
from ppia.features.shapes import Shape, Values, prepare
from ppia.features.vector import VectorShape

# Dotted keys of a policy file.
PolicyKeys = Mapping[str, Any]
RawValues = dict[str, list[Any]]

# Paillier gets a short modulus, so that a soak tests many sessions and not a few long calculations.
SUITES: dict[str, PolicyKeys] = {
    "ristretto": {"suite": "ristretto"},
    "paillier": {"suite": "paillier", "paillier_bits": 1024, "insecure": True},
}
_STRANGER_SHARE = 0.3
# The chance that a value of a sample is the enrolled one. With these, some scores fall exactly on a threshold.
_OWNER_LIKENESS, _STRANGER_LIKENESS = 0.8, 0.2


def _feature(name: str, **keys: Any) -> dict[str, Any]:
    return {f"features.{name}.{key}": value for key, value in keys.items()}


def sites(size: int) -> dict[str, Any]:
    return _feature("sites", kind="set", size=size, at_least=(size + 1) // 2)


def _places(size: int) -> dict[str, Any]:
    return _feature("places", kind="similarity", similarity="grid", size=size, at_least=size + 1)


def _typing(length: int) -> dict[str, Any]:
    return _feature("typing", kind="vector", length=length, max=3, at_most=length // 2)


def mixed_policies(suites: Sequence[str]) -> list[PolicyKeys]:
    """For each suite: a vote among all three cases, and each case alone."""
    cases = {"needed": 2} | sites(5) | _places(1) | _typing(2), sites(20), _places(2), _typing(6)
    return [{**SUITES[suite], **case} for case in cases for suite in suites]


def _fresh(shape: Shape, chance: random.Random) -> Any:
    """A random value for one of the three features above."""
    if isinstance(shape, VectorShape):
        return chance.randint(0, shape.max)
    if isinstance(shape, SetShape):
        return f"site-{chance.randrange(50 * shape.size)}.example"
    return f"{chance.randrange(8)},{chance.randrange(8)}"  # a small town, so that strangers come near too


def invent_profile(policy: Policy, seed: str) -> RawValues:
    chance = random.Random(seed)
    return {
        name: [_fresh(shape, chance) for _ in range(shape.most_values)] for name, shape in policy.shape.features.items()
    }


class Attempt(NamedTuple):
    """A sample, and its plaintext answer."""

    sample: RawValues
    values: dict[str, Values]
    scores: dict[str, int]
    decision: str


class Person:
    def __init__(self, user: str, policy: Policy, seed: int) -> None:
        self.user = user
        self.policy = policy
        self._seed = f"{seed}/{user}"
        self.profile = invent_profile(policy, self._seed)
        self.values = prepare(policy.shape.features, self.profile, "an invented profile").values

    def attempt(self, number: int) -> Attempt:
        """By this person, or by a stranger at their device."""
        chance, shapes = random.Random(f"{self._seed}/{number}"), self.policy.shape.features
        likeness = _STRANGER_LIKENESS if chance.random() < _STRANGER_SHARE else _OWNER_LIKENESS
        sample = {
            name: [value if chance.random() < likeness else _fresh(shapes[name], chance) for value in enrolled]
            for name, enrolled in self.profile.items()
        }
        values = prepare(shapes, sample, "an invented sample").values
        scores = {name: shape.scorer(self.values[name])(values[name]) for name, shape in shapes.items()}
        return Attempt(sample, values, scores, "accept" if self.policy.accepts(scores) else "reject")
