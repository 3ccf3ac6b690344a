"""Typing rhythm's error rates, by cross-validation over users.

python -m benchmarks.rhythm_accuracy KEYS.csv... [--models FOLDER] [--table NAME]... [--lock-every N] [--at-policy]

Only a fold's own users play owner and stranger: see benchmarks/folds.py. The tables are:

    online, offline   the takeovers and false locks of `ppia rhythm takeovers`, without and with --offline
    verdicts          the windows that pass, of owners and of all strangers, at the policy's threshold and near it
    keyboards         the locks of an owner who changes between two keyboards, whose holds differ by 25 ms
    faults            the last file's owners and strangers under each change in tests/support/typing_changes.py

Each fold's watch has the settings that were chosen on the other folds' users: see benchmarks/watch_settings.py.
"""

import math
import tomllib
from collections import Counter, defaultdict

import numpy as np

from benchmarks.folds import FOLDS, NEARBY, as_vector, command_line, folds_of, read_sets, resamples, with_interval
from benchmarks.recordings import locks_of, recordings_of
from benchmarks.watch_settings import choose, sketch
from ppia.features.policy_file import load_policy, parse_policy
from ppia.lab.rhythm.desk import PlainDesk, rhythm_shape
from ppia.lab.rhythm.evidence import SOON_KEYS, windows
from ppia.lab.rhythm.keystrokes import blocks_of
from ppia.rhythm import FEATURE
from tests.support.typing_changes import FAULTS

TABLES = ("online", "offline", "verdicts", "keyboards", "faults")
DAYS, KEYS_A_DAY = 6, 1500
_POISSON_LIMIT = 3.69  # the upper end of the 95% interval for a count of zero, where every resample is zero too


def chosen_policies(recorded, path):
    """For each fold, the policy at `path` with the watch's settings that suit the other folds."""
    size = rhythm_shape(load_policy(path)).size
    sketches = [[sketch(model, recordings, size) for model, recordings in folds] for folds in recorded.values()]
    print(f"watch_at_least and watch_doubt, chosen on all users: {choose(sketches)}")
    policies = []
    for number in range(FOLDS):
        at_least, doubt = choose([folds[:number] + folds[number + 1 :] for folds in sketches])
        print(f"  and without fold {number}: {at_least, doubt}")
        document = tomllib.loads(path.read_text())
        document["features"][FEATURE] |= {"watch_at_least": at_least, "watch_doubt": doubt}
        policies.append(parse_policy(document))
    return policies


def takeover_figures(by_owner):
    """A resample draws each user as an owner and as a stranger at once."""
    numbers = {user: number for number, user in enumerate(by_owner)}
    takeovers = sorted(
        (min(keys, SOON_KEYS + 1), numbers[owner], numbers[stranger])
        for owner, locks in by_owner.items()
        for stranger, keys in locks.takeovers.items()
    )
    keys, owners, strangers = np.transpose(takeovers)
    drawn = resamples(len(numbers))
    weights = drawn[:, owners] * drawn[:, strangers]
    weights = weights / weights.sum(axis=1, keepdims=True)
    soon = keys <= SOON_KEYS
    medians = keys[(weights.cumsum(axis=1) >= 0.5).argmax(axis=1)]
    low, high = np.percentile(medians, [2.5, 97.5])
    return (
        f"of {len(keys):,} takeovers, {with_interval(soon.mean(), weights @ soon)} locked within {SOON_KEYS}, "
        f"and half within {np.median(keys):.0f} ({low:.0f} to {high:.0f})"
    )


def false_lock_figures(by_owner):
    counts = np.array([len(locks.false_locks) for locks in by_owner.values()])
    typed = np.array([locks.keystrokes for locks in by_owner.values()]) / 10_000
    drawn = resamples(len(counts))
    low, high = np.percentile((drawn @ counts) / (drawn @ typed), [2.5, 97.5])
    high = max(high, _POISSON_LIMIT / typed.sum())
    return f"{counts.sum()} false locks, which is {counts.sum() / typed.sum():.2f} ({low:.2f} to {high:.2f}) in 10,000"


def print_locks(name, folds, policies, *, offline, lock_every):
    by_owner = {
        recording.user: locks_of(model, policy, recording, offline=offline, lock_every=lock_every)
        for (model, recordings), policy in zip(folds, policies, strict=True)
        for recording in recordings
    }
    print(f"{name}: {len(by_owner)} users; {takeover_figures(by_owner)}; {false_lock_figures(by_owner)}", flush=True)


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
    parser.add_argument("--lock-every", type=int, default=math.inf, help="keystrokes between the owner's own locks")
    parser.add_argument("--at-policy", action="store_true", help="give every fold the policy's own watch settings")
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
            recorded = {name: recordings_of(folds, name, options.models) for name in sets}
            policies = [policy] * FOLDS
            if table == "online" and not options.at_policy:
                policies = chosen_policies(recorded, options.policy)
            for name, each in recorded.items():
                print_locks(name, each, policies, offline=table == "offline", lock_every=options.lock_every)


if __name__ == "__main__":
    main()
