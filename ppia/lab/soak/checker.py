"""Checks each answer of a soak, and each row of the carrier's audit log, against the result in plaintext."""

from array import array
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ppia.errors import PpiaError
from ppia.lab.soak.population import Attempt, Person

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
