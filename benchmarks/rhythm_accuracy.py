"""Typing rhythm's error rates, by cross-validation over users.

python -m benchmarks.rhythm_accuracy keys-bbmas.csv keys-villani.csv [--plot FILE] [--learning KEYS] [--slower MS]

Each file's users are dealt into folds. For each fold, a model is fitted on all other users, as `ppia rhythm fit` would,
and only the fold's own users play owner and stranger. The deal is repeated, so that more pairs of users meet.

The first table is at the preset's thresholds. Those were chosen with all users in view, so the second table scores
each fold at the thresholds that the same rules choose from the other folds alone.
"""

import argparse
import functools
import operator
import random
from pathlib import Path

from ppia.features.policy_file import load_policy
from ppia.lab.rhythm import report
from ppia.lab.rhythm.checks import rhythm_shape
from ppia.lab.rhythm.evidence import measure
from ppia.lab.rhythm.fitting import fit_model
from ppia.lab.rhythm.keystrokes import Typing, blocks_of, read_keystrokes
from ppia.rhythm import FEATURE, PRESET
from ppia.rhythm.model import Model

REACH = 4  # Thresholds are tried this far either side of the preset's.


def slowed(keys, milliseconds):
    """The same holds, with every gap longer."""
    shifts = (1000 * milliseconds * row for row in range(len(keys)))
    return [k._replace(press=k.press + by, release=k.release + by) for k, by in zip(keys, shifts, strict=True)]


def cross_validate(sets, shape, folds, seed, as_tested):
    """For each fold, a trial of each set."""
    rng = random.Random(seed)
    dealt = [(name, user) for name, users in sets.items() for user in rng.sample(list(users), len(users))]
    for fold in range(folds):
        held_out = set(dealt[fold::folds])
        known = {name: [u for user, u in users.items() if (name, user) not in held_out] for name, users in sets.items()}
        model = Model(fit_model([[all_blocks for _, _, all_blocks in users] for users in known.values()]))
        trials = {}
        for name, users in sets.items():
            # The guesser knows the profiles of all the other users of the same set.
            common = shape.typical([shape.prepare(model.profile(learnt)) for _, learnt, _ in known[name]])
            tested = {user: as_tested(users[user][0]) for user in users if (name, user) in held_out}
            trials[name] = functools.partial(measure, model, typing=tested, common=common)
        yield trials


@functools.cache
def outcomes(trial, at_least, watch_at_least):
    return trial(load_policy(PRESET).with_thresholds({FEATURE: at_least}, {FEATURE: watch_at_least}))[0]


def pooled(folds, thresholds):
    """Each set's outcomes, with a pair of thresholds for each fold."""
    pairs = list(zip(folds, thresholds, strict=True))
    return {name: functools.reduce(operator.add, (outcomes(f[name], *t) for f, t in pairs)) for name in folds[0]}


def figures_at(folds, at_least, watch_at_least):
    return {name: each.figures() for name, each in pooled(folds, [(at_least, watch_at_least)] * len(folds)).items()}


def chosen(folds, at_least, watch_at_least):
    """The thresholds whose worst figure, in any set, uses the least of what its goal allows."""

    def verdict_cost(threshold):
        figures = figures_at(folds, threshold, watch_at_least).values()
        return max(
            max(f.others_accepted / 0.03, f.owner_refused / 0.15, f.common_traits_accepted / 0.1) for f in figures
        )

    def watch_cost(threshold):
        figures = figures_at(folds, at_least, threshold).values()
        return max(max((1 - f.locked_within_500) / 0.15, f.false_locks_per_10000 / 1) for f in figures)

    steps = range(-REACH, REACH + 1)
    return min((at_least + s for s in steps), key=verdict_cost), min(
        (watch_at_least + s for s in steps), key=watch_cost
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--folds", type=int, default=7)
    parser.add_argument("--deals", type=int, default=3)
    parser.add_argument("--learning", type=int, help="enrol with only the first so many keystrokes")
    parser.add_argument("--slower", type=int, default=0, help="add so many ms to every gap of the tested users")
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()

    policy = load_policy(PRESET)
    preset = policy.rule.thresholds[FEATURE], policy.for_watch().rule.thresholds[FEATURE]
    sets = {
        path.name: {
            user: (typing, blocks_of(typing.learning), blocks_of(typing.learning + typing.later))
            for user, typing in read_keystrokes(path).items()
        }
        for path in options.files
    }

    def as_tested(typing):
        return Typing(slowed(typing.learning[: options.learning], options.slower), slowed(typing.later, options.slower))

    deals = [
        list(cross_validate(sets, rhythm_shape(policy), options.folds, seed, as_tested))
        for seed in range(options.deals)
    ]
    folds = [fold for deal in deals for fold in deal]
    print(f"At the preset's thresholds, {preset}. Counts are summed over {options.deals} deals.")
    print(report.as_text(figures_at(folds, *preset)))

    blind = [chosen([other for other in deal if other is not fold], *preset) for deal in deals for fold in deal]
    print(f"\nAt thresholds chosen without the users that they are scored on: {sorted(set(blind))}")
    print(report.as_text({name: each.figures() for name, each in pooled(folds, blind).items()}))

    print(f"\nAround the preset. With all users in view, the rules choose {chosen(folds, *preset)}.")
    for step in range(-REACH, REACH + 1):
        for name, f in figures_at(folds, preset[0] + step, preset[1] + step).items():
            print(
                f"{name:20} lock below {preset[1] + step}: {f.locked_within_500:.1%}, median {f.median_keystrokes}, "
                f"{f.false_locks_per_10000:.2f} false locks; verdict from {preset[0] + step}: "
                f"{f.owner_refused:.1%} refused, {f.others_accepted:.1%} accepted, "
                f"{f.common_traits_accepted:.1%} guessed"
            )
    if options.plot:
        report.save_plot(pooled(folds, [preset] * len(folds)), *preset, options.plot)


if __name__ == "__main__":
    main()
