"""Typing rhythm's error rates, by cross-validation over users.

python -m benchmarks.rhythm_accuracy KEYS.csv... [--models FOLDER] [--table NAME]... [--plot FILE]

Only a fold's own users play owner and stranger: see benchmarks/folds.py. The tables are:

    online, offline   the figures of `ppia rhythm takeovers`, without and with --offline
    verdicts          the windows that pass, of owners and of all strangers, at the policy's threshold and near it
    keyboards         the locks of an owner who changes between two keyboards, whose holds differ by 25 ms
    faults            the last file's owners and strangers under each change in tests/support/typing_changes.py
"""

import functools
import itertools
import operator
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from benchmarks.folds import NEARBY, as_vector, command_line, folds_of, read_sets, resamples, with_interval
from ppia.features.policy_file import load_policy
from ppia.lab.calibration.merging import typical
from ppia.lab.rhythm import report
from ppia.lab.rhythm.desk import PlainDesk, rhythm_shape
from ppia.lab.rhythm.evidence import measure, windows
from ppia.lab.rhythm.keystrokes import blocks_of
from ppia.rhythm import FEATURE
from tests.support.typing_changes import FAULTS

TABLES = ("online", "offline", "verdicts", "keyboards", "faults")
DAYS, KEYS_A_DAY = 6, 1500
KNOWN_USERS = 100


def rates(folds, policy, offline):
    outcomes, shape = defaultdict(list), rhythm_shape(policy)
    for model, unseen, seen in folds:
        for name, users in unseen.items():
            # The guesser knows the profiles of other users of the same set.
            known = itertools.islice(seen[name].items(), KNOWN_USERS)
            learnt = [blocks for _, typing in known if (blocks := blocks_of(typing.learning))]
            common = typical(shape, [shape.prepare(model.profile(blocks)) for blocks in learnt])
            outcomes[name].append(measure(model, policy, users, common, offline=offline, most_takeovers=1500)[0])
    return {name: functools.reduce(operator.add, each) for name, each in outcomes.items()}


def scores_by_pair(model, users, size):
    """For each owner and each typist, how many of the typist's windows have each score against the owner's profile."""
    profiles = []
    samples = []
    for _, (learning, later) in users.items():
        learnt = blocks_of(learning)
        typed = [as_vector(window.traits[:size], model) for window in windows(model, later)]
        if len(learnt) >= model.window_blocks and typed:
            profiles.append(as_vector(model.profile(learnt)[:size], model))
            samples.append(np.array(typed))
    counts = np.zeros((len(profiles), len(profiles), size + 1), np.int32)
    for typist, typed in enumerate(samples):
        for owner, scores in enumerate(np.array(profiles) @ typed.T):
            counts[owner, typist] = np.bincount(scores.astype(int), minlength=size + 1)
    return counts


def verdicts(by_fold, at_least):
    """One line of the table, from each fold's `scores_by_pair`."""
    users = sum(map(len, by_fold))
    passed = np.zeros((users, users))
    tried = np.zeros((users, users))
    start = 0
    for counts in by_fold:  # Users of different folds never meet, since no one model is new to both.
        fold = slice(start, start + len(counts))
        passed[fold, fold] = counts[:, :, at_least:].sum(axis=2)
        tried[fold, fold] = counts.sum(axis=2)
        start = fold.stop
    drawn = resamples(users)

    own_tries = np.diag(tried)
    own_refusals = own_tries - np.diag(passed)
    refused = with_interval(own_refusals.sum() / own_tries.sum(), (drawn @ own_refusals) / (drawn @ own_tries))

    strangers = 1 - np.eye(users)
    passed *= strangers
    tried *= strangers
    resampled = (drawn @ passed * drawn).sum(axis=1) / (drawn @ tried * drawn).sum(axis=1)
    accepted = with_interval(passed.sum() / tried.sum(), resampled)
    return f"at_least = {at_least}: of {users} owners' windows, {refused} refused; of strangers', {accepted} accepted"


def verdicts_nearby(folds, policy, name):
    by_fold = [scores_by_pair(model, unseen[name], rhythm_shape(policy).size) for model, unseen, _ in folds]
    for step in NEARBY:
        print(f"{name}: {verdicts(by_fold, policy.rule.thresholds[FEATURE] + step)}", flush=True)


def daily_between_two_keyboards(later, milliseconds):
    for day in range(DAYS):
        longer, start = 1000 * milliseconds * (day % 2 == 0), day * KEYS_A_DAY
        for key in (later[row % len(later)] for row in range(start, start + KEYS_A_DAY)):
            yield key._replace(session=f"{day}/{key.session}", release=max(key.press + 20_000, key.release + longer))


def keyboards(folds, policy):
    locks = defaultdict(Counter)
    for model, unseen, _ in folds:
        for name, users in unseen.items():
            for _, (learning, later) in users.items():
                if len(learnt := blocks_of(learning)) >= model.window_blocks:
                    for milliseconds in (25, -25):
                        keys = list(daily_between_two_keyboards(later, milliseconds))
                        locks[name][sum(check.locked for check in PlainDesk(model, policy, learnt).type(keys))] += 1
    for name, counts in locks.items():
        print(f"{name}: at most two locks for {sum(counts[n] for n in range(3)) / counts.total():.1%}", end="")
        print(f" of {counts.total()} trials, and at worst {max(counts)}")


def faults(folds, policy, name):
    """Owners enrol on their own typing and then meet the fault. Strangers meet owners who enrolled with it."""
    at_least = policy.rule.thresholds[FEATURE]
    for fault, change in {"none": lambda keys: keys, **{each: FAULTS[each].change for each in FAULTS}}.items():
        count = Counter()
        for model, unseen, _ in folds:
            desks, samples = [], []
            for _, (learning, later) in unseen[name].items():
                changed, desk = change(later), PlainDesk(model, policy, blocks_of(learning))
                own = [desk.kept(window.traits) for window in windows(model, changed)]
                count.update(owners=1, locked=any(check.locked for check in desk.copy().type(changed)))
                count.update(windows=len(own), refused=sum(len(desk.profiles[0] & each) < at_least for each in own))
                if len(learnt := blocks_of(change(learning))) >= model.window_blocks:
                    desks.append(PlainDesk(model, policy, learnt))
                    samples.append(own)
            for desk, own in zip(desks, samples, strict=True):
                others = [len(desk.profiles[0] & each) for theirs in samples if theirs is not own for each in theirs]
                count.update(tries=len(others), accepted=sum(score >= at_least for score in others))
        print(
            f"{fault:45} {count['locked']:3} of {count['owners']} owners locked; of {count['windows']:5} windows",
            end="",
        )
        print(f" {count['refused'] / (count['windows'] or 1):6.1%} refused;", end="")
        print(f" {count['accepted'] / (count['tries'] or 1):6.1%} of strangers' accepted", flush=True)


def main():
    parser = command_line(__doc__)
    parser.add_argument("--table", choices=TABLES, action="append")
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()

    policy = load_policy(options.policy)
    sets = read_sets(options.files)
    folds = folds_of(sets, options.models, options.most)
    for table in options.table or TABLES:
        print(f"\n{table}", flush=True)
        if table == "keyboards":
            keyboards(folds, policy)
        elif table == "verdicts":
            for name in sets:
                verdicts_nearby(folds, policy, name)
        elif table == "faults":
            faults(folds, policy, list(sets)[-1])
        else:
            results = rates(folds, policy, offline=table == "offline")
            print(report.as_text({name: each.figures() for name, each in results.items()}), flush=True)
            if options.plot and table == "online":
                thresholds = (each.rule.thresholds[FEATURE] for each in (policy, policy.for_watch()))
                report.save_plot(results, *thresholds, options.plot)


if __name__ == "__main__":
    main()
