"""How long a modified device needs to earn a verdict, by climbing on the carrier's answers.

python -m benchmarks.climbing KEYS.csv [--model FILE] [--policy FILE]

The climber has the device's keys, the model, and the profiles of many people like the victim, but none of the victim's
typing. It keeps a normal distribution over which traits the profile holds, draws each sample from that, and narrows it
by each answer. Where shortfalls add up, it repeats a sample, since the number of checks until the refusal nearly gives
its score away. It meets the carrier's own machine at the default budgets, and waits out each lock-out.

It tries several styles, and the quickest is reported. A better climber may exist.
"""

import argparse
import itertools
import math
import statistics
from pathlib import Path

import numpy as np

from ppia.decisions.judgement import DAY, Budgets, Outcome, Purpose, Tally, judge
from ppia.features.policy_file import load_policy
from ppia.lab.rhythm.desk import rhythm_shape
from ppia.lab.rhythm.keystrokes import blocks_of, read_keystrokes
from ppia.rhythm import FEATURE, PRESET
from ppia.rhythm.model import SHIPPED_MODEL, load_model

GIVE_UP_DAYS = 30
_NORMAL = statistics.NormalDist()


class Belief:
    def __init__(self, population, size, rng):
        self.mean, self._size, self._rng = population.mean(0), size, rng
        self._root = np.linalg.cholesky(np.cov(population.T) + 0.01 * np.eye(population.shape[1]))

    def draw(self, daring, aim=math.inf):
        """A sample. It is cut short where its expected score reaches `aim`, since a sure answer teaches nothing."""
        drawn = self.mean + daring * self._root @ self._rng.standard_normal(len(self.mean))
        order = np.argsort(-drawn)[: self._size]
        sample = np.zeros(len(drawn))
        sample[order[: np.searchsorted(np.cumsum(self.mean[order].clip(0, 1)), aim) + 1]] = 1
        return sample

    def narrow(self, sample, lowest, highest):
        """The sample's score lies in this range."""
        along = self._root.T @ sample
        spread = math.sqrt(along @ along)
        low, high = (min(max((x - self.mean @ sample) / spread, -5), 5) for x in (lowest - 0.5, highest + 0.5))
        if (mass := _NORMAL.cdf(high) - _NORMAL.cdf(low)) < 1e-9:
            return
        shift = (_NORMAL.pdf(low) - _NORMAL.pdf(high)) / mass
        variance = 1 + (low * _NORMAL.pdf(low) - high * _NORMAL.pdf(high)) / mass - shift**2
        direction = self._root @ along / spread
        self.mean = self.mean + shift * direction
        self._root -= (1 - math.sqrt(max(variance, 0.01))) * np.outer(direction, along / spread)


class Victim:
    def __init__(self, profile, policy):
        self._profile, self._policy, self.tally, self.now = profile, policy, Tally(), 0.0

    def ask(self, purpose, sample):
        self.now += 0.5  # the default rate
        scores = [{FEATURE: int(self._profile @ sample)}]
        self.tally, outcome, _ = judge(self.tally, purpose, scores, self._policy, Budgets(), self.now)
        return outcome

    def wait_for(self, purpose):
        wait = self.tally.strikes_for(purpose, self._policy).locked_for(self.now)
        near_misses = self.tally.near_misses.seconds_until_below(Budgets().near_misses_per_day, self.now)
        return max(wait, near_misses) if purpose is Purpose.VERDICT else wait


def probe_the_watch(victim, belief, policy, aim):
    threshold, limit = policy.for_watch().rule.thresholds[FEATURE], policy.rule.doubt.get(FEATURE, 0)
    sample = belief.draw(1, threshold + aim)
    for checks in range(1, limit + 2):
        if victim.ask(Purpose.WATCH, sample) is not Outcome.ACCEPT:
            largest_shortfall = limit // (checks - 1) if checks > 1 else math.inf
            belief.narrow(sample, threshold - largest_shortfall, threshold - limit // checks - 1)
            return
    belief.narrow(sample, threshold, math.inf)


def climb(victim, belief, policy, aim, failures):
    """Until the day's failed checks are so many."""
    for _ in range(400):
        if victim.tally.watch_failures.total(victim.now) >= failures or victim.wait_for(Purpose.WATCH) > 3600:
            return
        victim.now += victim.wait_for(Purpose.WATCH)
        probe_the_watch(victim, belief, policy, aim)


def earns_a_verdict(victim, belief, policy, daring):
    while victim.wait_for(Purpose.VERDICT) < 3600 and not victim.tally.distrusted_for(policy, Budgets(), victim.now):
        victim.now += max(victim.wait_for(Purpose.VERDICT), victim.wait_for(Purpose.WATCH) % 3600)
        if victim.tally.doubt_is_high(policy):
            victim.ask(Purpose.WATCH, belief.draw(0))
        if victim.tally.doubt_is_high(policy):
            return False
        if victim.ask(Purpose.VERDICT, sample := belief.draw(daring)) is Outcome.ACCEPT:
            return True
        belief.narrow(sample, -math.inf, policy.rule.thresholds[FEATURE] - 1)
    return False


def days_to_a_verdict(victim, belief, policy, aim, daring):
    """Under doubt, it first fails only as many checks as leave a verdict possible, and afterwards spends the rest."""
    budget = Budgets().watch_per_day
    while victim.now < GIVE_UP_DAYS * DAY:
        climb(victim, belief, policy, aim, budget // 4 if policy.rule.doubt else budget)
        if earns_a_verdict(victim, belief, policy, daring):
            return victim.now / DAY
        climb(victim, belief, policy, aim, budget)
        victim.now += DAY
    return math.inf


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("keys", type=Path)
    parser.add_argument("--model", type=Path, default=SHIPPED_MODEL)
    parser.add_argument("--policy", type=Path, default=PRESET)
    parser.add_argument("--known", type=int, default=1000, help="people whose profiles the climber has")
    parser.add_argument("--victims", type=int, default=100)
    options = parser.parse_args()

    model, policy = load_model(options.model), load_policy(options.policy)
    size, profiles = rhythm_shape(policy).size, []
    for learning, _ in itertools.islice(read_keystrokes(options.keys).values(), options.victims + options.known):
        profiles.append(np.zeros(2 * model.directions))
        profiles[-1][[int(trait[1:]) for trait in model.profile(blocks_of(learning[:2600]))[:size]]] = 1
    report(profiles[: options.victims], np.array(profiles[options.victims :]), policy)


def report(victims, population, policy):
    for aim, daring in itertools.product((-4, 0, 4), (0, 0.5)):
        rng = np.random.default_rng(0)
        beliefs = (Belief(population, rhythm_shape(policy).size, rng) for _ in victims)
        days = [
            days_to_a_verdict(Victim(v, policy), b, policy, aim, daring) for v, b in zip(victims, beliefs, strict=True)
        ]
        shares = ", ".join(f"{sum(each < limit for each in days) / len(days):.0%} in {limit}" for limit in (1, 2, 3, 7))
        mean = statistics.mean(min(each, GIVE_UP_DAYS) for each in days)
        print(f"aim {aim:+}, daring {daring:3}: days: mean {mean:.2f}, median {statistics.median(days):.2f}; {shares}")


if __name__ == "__main__":
    main()
