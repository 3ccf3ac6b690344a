"""Typing rhythm's error rates, by cross-validation over users.

python -m benchmarks.rhythm_accuracy KEYS.csv... [--models FOLDER] [--table NAME]... [--plot FILE]

Each file's users are dealt into three folds, in turn, up to --most in each. For each fold, a model is fitted on all
other users, as `ppia rhythm fit` would, and only the fold's own users play owner and stranger. A user with one session
learns from its first half. The tables are:

    online, offline   the figures of `ppia rhythm takeovers`, without and with --offline
    keyboards         the locks of an owner who changes between two keyboards, whose holds differ by 25 ms
    faults            the last file's owners and strangers under each change in tests/support/typing_changes.py
"""

import argparse
import functools
import operator
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

from ppia.features.policy_file import load_policy
from ppia.lab.calibration.merging import typical
from ppia.lab.rhythm import report
from ppia.lab.rhythm.desk import PlainDesk, rhythm_shape
from ppia.lab.rhythm.evidence import measure, windows
from ppia.lab.rhythm.fitting import fit_model
from ppia.lab.rhythm.keystrokes import Typing, blocks_of, read_keystrokes
from ppia.rhythm import FEATURE, PRESET
from ppia.rhythm.model import load_model
from tests.support.typing_changes import FAULTS

FOLDS = 3
TABLES = ("online", "offline", "keyboards", "faults")
DAYS, KEYS_A_DAY = 6, 1500


class Some:
    """Some users of a file, read only when they are needed."""

    def __init__(self, users, names):
        self._users, self._names = users, names

    def __len__(self):
        return len(self._names)

    def items(self):
        for name in self._names:
            learning, later = self._users[name]
            half = len(learning) if later else len(learning) // 2
            yield name, Typing(learning[:half], learning[half:] + later)


def folds_of(sets, folder, most):
    """For each fold, its model, and for each set the users that it never saw and some that it did."""
    folder.mkdir(parents=True, exist_ok=True)
    for fold in range(FOLDS):
        tested = {name: list(users)[fold::FOLDS][:most] for name, users in sets.items()}
        known = {name: [user for user in users if user not in tested[name]] for name, users in sets.items()}
        if not (path := folder / f"fold{fold}.json").exists():
            path.write_bytes(fit_model([Some(sets[name], names) for name, names in known.items()]).data)
        unseen = {name: Some(sets[name], names) for name, names in tested.items()}
        yield load_model(path), unseen, {name: Some(sets[name], names[:most]) for name, names in known.items()}


def rates(folds, policy, offline):
    outcomes, shape = defaultdict(list), rhythm_shape(policy)
    for model, unseen, known in folds:
        for name, users in unseen.items():
            # The guesser knows the profiles of other users of the same set.
            learnt = [blocks for _, typing in known[name].items() if (blocks := blocks_of(typing.learning))]
            common = typical(shape, [shape.prepare(model.profile(blocks)) for blocks in learnt])
            outcomes[name].append(measure(model, policy, users, common, offline=offline, most_takeovers=1500)[0])
    return {name: functools.reduce(operator.add, each) for name, each in outcomes.items()}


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


def main(folder):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--models", type=Path, default=folder, help="keep the folds' models here, or use those there")
    parser.add_argument("--policy", type=Path, default=PRESET)
    parser.add_argument("--table", choices=TABLES, action="append")
    parser.add_argument("--most", type=int, default=100, help="users of one set that are tested in one fold")
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()

    policy = load_policy(options.policy)
    sets = {path.name.partition(".")[0].removeprefix("keys-"): read_keystrokes(path) for path in options.files}
    folds = list(folds_of(sets, options.models, options.most))
    for table in options.table or TABLES:
        print(f"\n{table}", flush=True)
        if table == "keyboards":
            keyboards(folds, policy)
        elif table == "faults":
            faults(folds, policy, list(sets)[-1])
        else:
            results = rates(folds, policy, offline=table == "offline")
            print(report.as_text({name: each.figures() for name, each in results.items()}), flush=True)
            if options.plot and table == "online":
                thresholds = (each.rule.thresholds[FEATURE] for each in (policy, policy.for_watch()))
                report.save_plot(results, *thresholds, options.plot)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
