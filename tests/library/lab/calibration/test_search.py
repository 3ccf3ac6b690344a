"""The search, against trying every rule on scores from the plaintext oracle."""

import itertools
import random
import tomllib
from collections import Counter

import pytest

from ppia.features.policy import Rule
from ppia.features.policy_file import parse_policy
from ppia.features.vector import VectorShape
from ppia.lab.calibration.advice import allowed_thresholds
from ppia.lab.calibration.attempts import Attempts, score_feature
from ppia.lab.calibration.population import Record, gather
from ppia.lab.calibration.search import BALANCED, Search, cross_validated, within
from tests.support import oracle
from tests.support.real_data import paired_records


def quietly(_):
    pass


def attempts_of(shapes, records):
    read = [Record("", each["user"], each["role"], None, {name: each[name] for name in shapes}, "") for each in records]
    population = gather([read], shapes, "records", quietly, dated=False)
    scores = {
        name: score_feature(shape, population.prepared(name, shape), population.owners, quietly)
        for name, shape in shapes.items()
    }
    return Attempts(population, shapes, scores)


class Case:
    def __init__(self, document, records):
        self.policy = parse_policy(document)
        self.shapes = self.policy.shape.features
        self.attempts = attempts_of(self.shapes, records)
        self.allowed = {name: allowed_thresholds(self.policy, name) for name in self.shapes}
        self.scores = {True: Counter(), False: Counter()}
        profiles = [each for each in records if each["role"] == "profile"]
        samples = [each for each in records if each["role"] == "sample"]
        for profile, sample in itertools.product(profiles, samples):
            scores = (oracle.score(table, profile[name], sample[name]) for name, table in document["features"].items())
            self.scores[profile["user"] == sample["user"]][tuple(scores)] += 1

    def _rates_by_needed(self, thresholds):
        worth = [
            [
                self.policy.rule.weights[name] * shape.passes(score, thresholds[name])
                for score in range(shape.highest_score + 1)
            ]
            for name, shape in self.shapes.items()
        ]
        votes = {True: Counter(), False: Counter()}
        for own, counts in self.scores.items():
            for scores, count in counts.items():
                votes[own][sum(map(list.__getitem__, worth, scores))] += count
        return {
            needed: (
                sum(count for total, count in votes[False].items() if total >= needed) / votes[False].total(),
                sum(count for total, count in votes[True].items() if total < needed) / votes[True].total(),
            )
            for needed in range(1, sum(self.policy.rule.weights.values()) + 1)
        }

    def rates(self, rule):
        return self._rates_by_needed(rule.thresholds)[rule.needed]

    def every_rates(self):
        for thresholds in itertools.product(*self.allowed.values()):
            yield from self._rates_by_needed(dict(zip(self.shapes, thresholds, strict=True))).values()

    def best(self, goal):
        found = Search(self.attempts, self.attempts.whole, self.policy.rule, self.allowed).best(goal, quietly)
        assert found.rates == self.rates(found.rule)
        return found


def invented(seed, features):
    chance = random.Random(seed)
    tables = {}
    for number in range(features):
        table = {"kind": "set", "size": 5, "at_least": chance.randint(1, 5)}
        if number % 2:
            table = {"kind": "vector", "length": 2, "max": 9, "at_most": chance.randint(0, 8)}
        tables[f"f{number}"] = table | {"weight": chance.randint(1, 3)}

    def values(table, habit):
        if table["kind"] == "set":
            return [f"v{habit + chance.randint(0, 6)}" for _ in range(5)]
        return [habit + chance.randint(-2, 2) for _ in range(2)]

    records = []
    for user in range(9):
        habits = {name: chance.randint(2, 7) for name in tables}
        for role in ["profile"] + ["sample"] * 3:
            records.append({"user": user, "role": role} | {name: values(tables[name], habits[name]) for name in tables})
    needed = chance.randint(1, sum(table["weight"] for table in tables.values()))
    return Case({"needed": needed, "features": tables}, records)


def assert_as_good_as_every_rule(case, far):
    every = list(case.every_rates())
    assert max(case.best(BALANCED).rates) == min(map(max, every))
    allowed = [frr for other_far, frr in every if other_far <= far]
    found = case.best(within(far)).rates
    assert (found.far <= far) == bool(allowed)
    assert not allowed or found.frr == min(allowed)


@pytest.mark.parametrize("features", [1, 2])
@pytest.mark.parametrize("seed", range(6))
def test_up_to_two_features_get_the_best_rule(seed, features):
    assert_as_good_as_every_rule(invented(seed, features), 0.1)


def test_two_real_features_get_the_best_rule(real_data):
    policy, records = paired_records(real_data, ["sites", "places"])
    case = Case(tomllib.loads(policy), records)
    # Higher thresholds pass no attempt at all, like the first that is kept.
    highest = max(places for counts in case.scores.values() for _, places in counts)
    case.allowed["places"] = [each for each in case.allowed["places"] if each <= highest + 1]
    assert_as_good_as_every_rule(case, 0.01)
    rule, rates = case.best(within(0.01))
    assert (rule.thresholds, rule.needed, round(rates.frr, 3)) == ({"sites": 2, "places": 8}, 2, 0.152)


@pytest.mark.parametrize("features", [3, 5])
@pytest.mark.parametrize("seed", range(6))
def test_no_rule_found_is_worse_on_both_rates_than_the_given_one(seed, features):
    case = invented(seed, features)
    far, frr = case.rates(case.policy.rule)
    for goal in (BALANCED, within(0.01), within(far)):
        found = case.best(goal).rates
        assert found.far < far or found.frr < frr or found == (far, frr)


def test_scores_of_more_than_a_byte():
    levels = [0, 255, 256, 700]
    records = [{"user": level, "role": role, "f": [level]} for level in levels for role in ("profile", "sample")]
    attempts = attempts_of({"f": VectorShape(length=1, max=2000)}, records)
    for threshold in (0, 1, 254, 255, 256, 444, 445, 700):
        close = sum(abs(one - other) <= threshold for one, other in itertools.permutations(levels, 2))
        assert attempts.whole.rates(attempts.passing("f", threshold)) == (close / 12, 0)


def drifting(drifts, repeats=1):
    """Users who are far apart, and whose samples are so far from their profiles."""
    records = []
    for user, drift in enumerate(drifts):
        records.append({"user": user, "role": "profile", "f": [50 * user]})
        records += [{"user": user, "role": "sample", "f": [50 * user + drift]}] * repeats
    return attempts_of({"f": VectorShape(length=1, max=4000)}, records)


def test_held_out_users_have_no_say_in_their_threshold():
    attempts = drifting([0] * 9 + [20])
    given = Rule({"f": 0}, {"f": 1}, 1)
    allowed = {"f": range(100)}
    assert Search(attempts, attempts.whole, given, allowed).best(within(0), quietly).rates == (0, 0)
    assert cross_validated(attempts, given, allowed, within(0), quietly).frr == 0.1


def test_intervals_narrow_with_more_users_and_not_with_repeated_samples():
    def estimate(drifts, repeats):
        attempts = drifting(drifts, repeats)
        return attempts.estimate(attempts.passing("f", 5))

    drifts = [48, 0, 0, 0] * 5  # One in four is refused, and passes as the next user.
    once = estimate(drifts, 1)
    repeated = estimate(drifts, 10)
    assert once.frr_interval == pytest.approx((0.11, 0.47), abs=0.01)  # Wilson's, for 5 of 20
    assert repeated.frr_interval == pytest.approx(once.frr_interval)
    assert repeated.far_interval == pytest.approx(once.far_interval)
    assert 0 < once.far_interval[0] < once.far < once.far_interval[1]
    assert estimate(drifts * 3, 1).frr_interval == pytest.approx((0.16, 0.37), abs=0.01)
    assert estimate([0] * 20, 10).frr_interval == pytest.approx((0, 0.16), abs=0.01)
