"""The soak's plaintext answers, and each kind of fault that its checker must notice."""

import tomllib

import pytest

from ppia.errors import Unavailable
from ppia.features.policy_file import parse_policy
from ppia.lab.soak.gauges import CarrierMetrics
from ppia.lab.soak.population import Checker, Person, mixed_policies
from ppia.lab.soak.run import exit_status
from ppia.lab.trial.sandbox import toml_text
from tests.support import expected_scores

POLICIES = [toml_text(keys) for keys in mixed_policies(["ristretto"])]
PEOPLE = [Person(f"user-{n}", parse_policy(tomllib.loads(text)), seed=0) for n, text in enumerate(POLICIES)]
OTHER = {"accept": "reject", "reject": "accept"}


@pytest.mark.parametrize("number", range(len(POLICIES)))
def test_invented_attempts_agree_with_the_oracle_and_fall_on_both_sides_of_each_threshold(number):
    person = PEOPLE[number]
    attempts = [person.attempt(session) for session in range(300)]
    for attempt in attempts:
        assert attempt.scores == expected_scores(attempt.sample, person.profile, POLICIES[number])
    assert 30 < sum(attempt.decision == "accept" for attempt in attempts) < 270
    for name, threshold in person.policy.rule.thresholds.items():
        scores = {attempt.scores[name] for attempt in attempts}
        assert min(scores) <= threshold <= max(scores)
        assert len(scores) > 2


def session(checker, answer=lambda decision: decision):
    """Returns the row that a sound carrier writes."""
    number, attempt = checker.begin()
    if answer:
        checker.answered(number, attempt, answer(attempt.decision), 0.1)
    else:
        checker.failed(number, Unavailable("the line was cut", "disconnected"))
    head = {"event": "auth", "nonce": str(number), "user": PEOPLE[number % len(PEOPLE)].user, "suite": "ristretto"}
    return head | {"scores": attempt.scores, "decision": attempt.decision}


@pytest.mark.parametrize(
    ("change", "wrong", "lost", "finding"),
    [
        (lambda row: [row, {"event": "enrol"}], 0, 0, None),
        (lambda row: [row | {"scores": {"sites": row["scores"]["sites"] + 1}}], 1, 0, "has scores"),
        (lambda row: [row | {"decision": OTHER[row["decision"]]}], 1, 0, "has decision"),
        (lambda row: [row | {"user": "user-0"}], 1, 0, "has user"),
        (lambda row: [row | {"suite": "paillier"}], 1, 0, "has suite"),
        (lambda row: [row, row], 1, 0, "twice"),
        (lambda row: [row, row | {"nonce": "2"}], 1, 0, "never began"),
        (lambda row: [], 0, 1, "not in the audit log"),
    ],
)
def test_a_changed_audit_log(change, wrong, lost, finding):
    checker = Checker(PEOPLE)
    checker.reconcile([session(checker), *change(session(checker))])
    assert (checker.wrong, checker.lost) == (wrong, lost)
    assert [finding in line for line in checker.findings] == [True] * (wrong + lost)


@pytest.mark.parametrize("answer", [OTHER.get, lambda decision: "locked"])
def test_a_wrong_answer_counts_although_its_row_is_right(answer):
    checker = Checker(PEOPLE)
    checker.reconcile([session(checker, answer)])
    assert (checker.wrong, checker.lost) == (1, 0)


def test_a_failed_session_needs_no_row_but_one_that_it_has_is_checked():
    checker = Checker(PEOPLE)
    _, right, changed = (session(checker, answer=None) for _ in range(3))
    checker.reconcile([right, changed | {"scores": {}}])
    assert (checker.errors, checker.wrong, checker.lost) == ({"disconnected": 3}, 1, 0)


@pytest.mark.parametrize(
    ("faults", "status"), [({}, 0), ({"errors": 1}, 3), ({"lost_audit_rows": 1}, 1), ({"wrong": 1, "errors": 1}, 1)]
)
def test_exit_status(faults, status):
    assert exit_status({"wrong": 0, "lost_audit_rows": 0, "errors": 0} | faults) == status


@pytest.mark.parametrize(("counts", "p99"), [((99, 99, 100), 0.01), ((98, 99, 100), 1), ((98, 98, 100), 2)])
def test_the_carriers_lag_is_the_bound_of_the_bucket_that_holds_p99(counts, p99):
    bounds = 0.01, 1, float("inf")
    earlier = CarrierMetrics(0, 0, dict.fromkeys(bounds, 5000))
    later = CarrierMetrics(0, 0, {bound: 5000 + count for bound, count in zip(bounds, counts, strict=True)})
    assert later.since(earlier).lag_p99 == p99
    assert later.since(later).lag_p99 is None
