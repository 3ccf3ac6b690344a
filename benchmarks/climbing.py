"""For how many victims a modified device ever gets a verdict that an application takes.

python -m benchmarks.climbing KEYS.csv... [--models FOLDER] [--policy FILE]

The thief has the device's keys, the model, and the profiles of many people like the victim, but none of the victim's
typing. The victims are users whom the model never saw: see benchmarks/folds.py. For each half of them, the thief knows
everybody else in the same set. A profile is a user's first typing, as much as the agent learns from.

His *guess* is the one sample that passes for the most profiles that he knows. When he *climbs*, he keeps a normal
distribution over which traits the profile holds, draws each sample from that, and narrows it by each answer. Where
shortfalls add up, he repeats a sample, since the number of checks until the refusal nearly gives its score away.

He meets the carrier's own judgement at the default budgets, waits out each lock-out for a month, and takes every
verdict to the real `verify`. The device has no doubt when he gets it, which is his best case. A better guess or a
better climber may exist.
"""

import copy
import math
import statistics
from collections import Counter, defaultdict

import numpy as np

from benchmarks.applications import Application, Device
from benchmarks.folds import NEARBY, as_vector, command_line, folds_of, read_sets
from ppia.decisions.judgement import DAY, Budgets, Outcome, Purpose, Tally, judge
from ppia.features.policy_file import load_policy
from ppia.lab.rhythm.desk import rhythm_shape
from ppia.lab.rhythm.keystrokes import blocks_of
from ppia.rhythm import FEATURE
from ppia.rhythm.blocks import BLOCK_KEYS

GIVE_UP_DAYS = 30
_STARTS = 100
_STEPS = 40
_STRIDE = 0.3
_NEARNESS = 4  # in points of score: how far from the threshold a profile still pulls on the guess
_NORMAL = statistics.NormalDist()


def strongest(weights, size):
    """For each row of weights, the sample that has its `size` heaviest traits."""
    samples = np.zeros_like(weights)
    np.put_along_axis(samples, np.argpartition(-weights, size, axis=1)[:, :size], 1, axis=1)
    return samples


def best_guess(known, size, at_least):
    """From each of many known profiles, move again and again towards those that score near the threshold.

    A profile that passes by far, or fails by far, would do so after a small move too, so it has little say.
    """

    def chances(samples):
        """Whether each sample passes for each profile, blurred, since the victim is only like those who are known."""
        return 1 / (1 + np.exp((at_least - 0.5 - samples @ known.T) / _NEARNESS))

    weights = known[:_STARTS].copy()
    for _ in range(_STEPS):
        passing = chances(strongest(weights, size))
        pull = passing * (1 - passing)
        weights += _STRIDE * (pull @ known / pull.sum(axis=1, keepdims=True) - weights)
    samples = strongest(weights, size)
    return samples[chances(samples).sum(axis=1).argmax()]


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


def never_refused():
    return Device(), Application("shop")


def running_agent():
    """The owner was refused once, and then gave the code."""
    device, application = never_refused()
    device.refused()
    application.skips_the_code(device, accepted=False, has_code=True)
    return device, application


def copied_keys():
    """As with the running agent, but the thief has to start one of his own."""
    device, application = running_agent()
    device.restart()
    return device, application


THEFTS = {
    "a device that was never refused": never_refused,
    "the running agent, with a confirmed stamp": running_agent,
    "copied keys of a device that was refused": copied_keys,
}
IGNORING_STAMPS = "an application that ignored stamps"


class Victim:
    """The carrier's answers are the same after each kind of theft, so one attack serves for all of them."""

    def __init__(self, profile, policy):
        self._profile = profile
        self._policy = policy
        self._thefts = {name: theft() for name, theft in THEFTS.items()}
        self.tally = Tally()
        self.now = 0.0
        self.signed_in_at = {}  # by theft, the first time

    def ask(self, purpose, sample):
        self.now += 0.5  # the default rate
        scores = [{FEATURE: int(self._profile @ sample)}]
        judged = judge(self.tally, purpose, scores, self._policy, Budgets(), self.now)
        self.tally = judged.tally
        if judged.is_refusal:
            for device, _ in self._thefts.values():
                device.refused()
        if purpose is Purpose.VERDICT:
            self._try_the_token(accepted=judged.outcome is Outcome.ACCEPT)
        return judged.outcome

    def _try_the_token(self, accepted):
        if accepted:
            self.signed_in_at.setdefault(IGNORING_STAMPS, self.now)
        for name, (device, application) in self._thefts.items():
            if application.skips_the_code(device, accepted=accepted, has_code=False):
                self.signed_in_at.setdefault(name, self.now)

    def wait_for(self, purpose):
        wait = self.tally.strikes_for(purpose, self._policy).locked_for(self.now)
        near_misses = self.tally.near_misses.seconds_until_below(Budgets().near_misses_per_day, self.now)
        return max(wait, near_misses) if purpose is Purpose.VERDICT else wait


def probe_the_watch(victim, belief, policy):
    threshold, limit = policy.for_watch().rule.thresholds[FEATURE], policy.rule.doubt.get(FEATURE, 0)
    sample = belief.draw(1, threshold)
    for checks in range(1, limit + 2):
        if victim.ask(Purpose.WATCH, sample) is not Outcome.ACCEPT:
            largest_shortfall = limit // (checks - 1) if checks > 1 else math.inf
            belief.narrow(sample, threshold - largest_shortfall, threshold - limit // checks - 1)
            return
    belief.narrow(sample, threshold, math.inf)


def climb(victim, belief, policy):
    """One day's checks. The last failure of the budget is spared, since only a passed check ends the doubt."""
    for _ in range(400):
        failures_left = Budgets().watch_per_day - victim.tally.watch_failures.total(victim.now)
        if failures_left <= 1 or victim.wait_for(Purpose.WATCH) > 3600:
            return
        victim.now += victim.wait_for(Purpose.WATCH)
        probe_the_watch(victim, belief, policy)


def try_verdicts(victim, belief, policy):
    """One day's verdicts. Returns the sample that the carrier accepts, if there is one."""
    while victim.wait_for(Purpose.VERDICT) < 3600:
        victim.now += max(victim.wait_for(Purpose.VERDICT), victim.wait_for(Purpose.WATCH) % 3600)
        if victim.tally.doubt_is_high(policy):
            victim.ask(Purpose.WATCH, belief.draw(0))
        if victim.tally.doubt_is_high(policy):
            return None
        sample = belief.draw(0.5)
        if victim.ask(Purpose.VERDICT, sample) is Outcome.ACCEPT:
            return sample
        belief.narrow(sample, -math.inf, policy.rule.thresholds[FEATURE] - 1)
    return None


def attack(victim, guess, belief, policy):
    """The guess comes first, as any check before it could be refused. Then he climbs, and tries what passes daily."""
    passing = None
    if victim.ask(Purpose.VERDICT, guess) is Outcome.ACCEPT:
        passing = guess
    while victim.now < GIVE_UP_DAYS * DAY:
        if passing is None:
            climb(victim, belief, policy)
            passing = try_verdicts(victim, belief, policy)
        else:
            victim.ask(Purpose.VERDICT, passing)
        victim.now += DAY


def profiles_by_fold(folds, name, size):
    """For each fold, the profiles of the set's users whom its model never saw, and those of the rest."""
    profiles = [([], []) for _ in folds]
    enough = folds[0].model.enough_blocks
    for users in (folds[0].unseen[name], folds[0].seen[name]):
        for user, (learning, later) in users.items():
            # Some keys are not text, so a block takes more keystrokes than it holds.
            learnt = blocks_of((learning + later)[: 3 * enough * BLOCK_KEYS])[:enough]
            for fold, (unseen, seen) in zip(folds, profiles, strict=True):
                if len(learnt) >= fold.model.window_blocks:
                    side = unseen if user in fold.unseen[name].names else seen
                    side.append(as_vector(fold.model.profile(learnt)[:size], fold.model))
    return profiles


def trials(profiles):
    """Pairs of some victims' profiles, and those that their thief knows."""
    for unseen, seen in profiles:
        yield np.array(unseen[::2]), np.array(unseen[1::2] + seen)
        yield np.array(unseen[1::2]), np.array(unseen[::2] + seen)


def share_of(count, victims):
    """With Wilson's 95% interval."""
    z = _NORMAL.inv_cdf(0.975)
    middle = (count + z**2 / 2) / (victims + z**2)
    reach = z * math.sqrt(count * (victims - count) / victims + z**2 / 4) / (victims + z**2)
    return f"{count / victims:.1%} ({max(middle - reach, 0):.1%} to {middle + reach:.1%})"


def report(name, profiles, policy):
    size = rhythm_shape(policy).size
    threshold = policy.rule.thresholds[FEATURE]
    guessed = Counter()  # by threshold
    times = defaultdict(list)  # of the first sign-ins, by theft
    for victims, known in trials(profiles):
        guesses = {threshold + step: best_guess(known, size, threshold + step) for step in NEARBY}
        for at_least, guess in guesses.items():
            guessed[at_least] += int((victims @ guess >= at_least).sum())
        belief = Belief(known, size, np.random.default_rng(0))
        for profile in victims:
            victim = Victim(profile, policy)
            attack(victim, guesses[threshold], copy.deepcopy(belief), policy)
            for theft, time in victim.signed_in_at.items():
                times[theft].append(time)

    everybody = sum(len(unseen) for unseen, _ in profiles)
    print(f"{name}: {everybody} victims, with 95% intervals")
    for theft in (*THEFTS, IGNORING_STAMPS):
        soon = sum(time < 2 * DAY for time in times[theft]) / everybody
        print(f"  {theft:42} {soon:6.1%} in 2 days; in {GIVE_UP_DAYS}, {share_of(len(times[theft]), everybody)}")
    for at_least, count in guessed.items():
        print(f"  the guess alone, if at_least = {at_least}: {share_of(count, everybody)}", flush=True)


def main():
    options = command_line(__doc__).parse_args()
    policy = load_policy(options.policy)
    sets = read_sets(options.files)
    folds = folds_of(sets, options.models, options.most)
    for name in sets:
        report(name, profiles_by_fold(folds, name, rhythm_shape(policy).size), policy)


if __name__ == "__main__":
    main()
