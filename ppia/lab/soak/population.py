"""Invented policies, owners and strangers. All of it follows from a seed, so a long run need not remember samples.

The `Checker` holds each answer, and each row of the carrier's audit log, against the result in plaintext.
"""

import random
from array import array
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from ppia.errors import PpiaError
from ppia.features.policy import Policy
from ppia.features.shapes import Values, prepare
from ppia.lab.soak.values import invent, resembling

# Dotted keys of a policy file.
PolicyKeys = Mapping[str, Any]
RawValues = dict[str, list[Any]]

# Paillier gets a short modulus, so that a soak tests many sessions and not a few long calculations.
SUITES: dict[str, PolicyKeys] = {
    "ristretto": {"suite": "ristretto"},
    "paillier": {"suite": "paillier", "paillier_bits": 1024, "insecure": True},
}
_STRANGER_SHARE = 0.3
# The chance that a value of a sample is the enrolled one. With these, some scores fall exactly on a threshold, and
# some samples pass even a strict policy.
_OWNER_LIKENESSES = (0.7, 0.8, 1.0)
_STRANGER_LIKENESS = 0.2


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


def invent_profile(policy: Policy, seed: str) -> RawValues:
    chance = random.Random(seed)
    return {name: invent(shape, chance) for name, shape in policy.shape.features.items()}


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
        likeness = _STRANGER_LIKENESS if chance.random() < _STRANGER_SHARE else chance.choice(_OWNER_LIKENESSES)
        sample = {name: resembling(shapes[name], own, likeness, chance) for name, own in self.profile.items()}
        values = prepare(shapes, sample, "an invented sample").values
        scores = {name: shape.scorer(self.values[name])(values[name]) for name, shape in shapes.items()}
        return Attempt(sample, values, scores, "accept" if self.policy.accepts(scores) else "reject")


_MOST_FINDINGS = 10


class Checker:
    """Sessions are numbered from 0, go to the people in turn, and carry their number as the nonce."""

    def __init__(self, people: Sequence[Person]) -> None:
        self.latencies = array("d")
        self.decisions: Counter[str] = Counter()
        self.suites: Counter[str] = Counter()
        self.errors: Counter[str] = Counter()
        self.findings: list[str] = []
        self.audited = 0
        self.lost = 0
        self._people = people
        self._answered = bytearray()
        self._wrong: set[int | str] = set()

    @property
    def wrong(self) -> int:
        """Sessions with anything wrong about them; each counts once."""
        return len(self._wrong)

    def _person(self, number: int) -> Person:
        return self._people[number % len(self._people)]

    def _note(self, session: int | str, finding: str) -> None:
        if len(self.findings) < _MOST_FINDINGS:
            self.findings.append(f"session {session}: {finding}")

    def _fault(self, session: int | str, finding: str) -> None:
        self._wrong.add(session)
        self._note(session, finding)

    def begin(self) -> tuple[int, Attempt]:
        number = len(self._answered)
        self._answered.append(False)
        return number, self._person(number).attempt(number)

    def answered(self, number: int, attempt: Attempt, decision: str, seconds: float) -> None:
        self._answered[number] = True
        self.latencies.append(seconds)
        self.decisions[decision] += 1
        self.suites[self._person(number).policy.shape.suite] += 1
        if decision != attempt.decision:
            self._fault(number, f"the answer was {decision}, in plaintext it is {attempt.decision}")

    def failed(self, number: int, error: PpiaError) -> None:
        if not self.errors[error.code]:
            self._note(number, str(error))
        self.errors[error.code] += 1

    def _check_row(self, number: int, row: Mapping[str, Any]) -> None:
        person = self._person(number)
        attempt = person.attempt(number)
        plaintext = {
            "user": person.user,
            "suite": person.policy.shape.suite,
            "scores": attempt.scores,
            "decision": attempt.decision,
        }
        for key, expected in plaintext.items():
            if row.get(key) != expected:
                self._fault(number, f"the audit log has {key} {row.get(key)}, in plaintext it is {expected}")

    def reconcile(self, audit: Iterable[Mapping[str, Any]]) -> None:
        """Every answer needs exactly one row. A session that failed may have one: the carrier commits, then answers."""
        seen = bytearray(len(self._answered))
        for row in audit:
            if row["event"] != "auth":
                continue
            nonce = row["nonce"]
            if not nonce.isdecimal() or (number := int(nonce)) >= len(seen):
                self._fault(nonce, "it is in the audit log, but never began")
            elif seen[number]:
                self._fault(number, "it is in the audit log twice")
            else:
                seen[number] = True
                self._check_row(number, row)
        self.audited, self.lost = sum(seen), 0
        for number, (answered, found) in enumerate(zip(self._answered, seen, strict=True)):
            if answered and not found:
                self.lost += 1
                self._note(number, "it was answered, but is not in the audit log")
