"""Cross-validation over users, so that typing is only ever scored by a model that was fitted without its typist.

Each file's users are dealt into three folds, in turn, up to --most in each. For each fold, a model is fitted on all
other users, as `ppia rhythm fit` would. A user with one session learns from its first half.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ppia.lab.rhythm.fitting import fit_model
from ppia.lab.rhythm.keystrokes import Typing, read_keystrokes
from ppia.rhythm import PRESET
from ppia.rhythm.model import Model, load_model

FOLDS = 3
NEARBY = (-11, -7, -3, -1, 0, 1, 3)  # the thresholds that tables compare, as steps from the policy's
_RESAMPLES = 2000


class Some:
    """Some users of a file, read only when they are needed."""

    def __init__(self, users, names):
        self._users = users
        self.names = names

    def __len__(self):
        return len(self.names)

    def items(self):
        for name in self.names:
            learning, later = self._users[name]
            half = len(learning) if later else len(learning) // 2
            yield name, Typing(learning[:half], learning[half:] + later)


class Fold(NamedTuple):
    """A model, and for each set the users that it never saw and those that it did."""

    model: Model
    unseen: dict[str, Some]
    seen: dict[str, Some]


def command_line(description):
    """The arguments that every benchmark on folds takes."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--models", type=Path, help="keep the folds' models and recordings here, or use those there")
    parser.add_argument("--policy", type=Path, default=PRESET)
    parser.add_argument("--most", type=int, default=100, help="users of one set that are tested in one fold")
    return parser


def read_sets(files):
    return {path.name.partition(".")[0].removeprefix("keys-"): read_keystrokes(path) for path in files}


def folds_of(sets, folder, most):
    """Models that are kept in `folder` suit only the same files and the same `most`."""
    folds = []
    for number in range(FOLDS):
        unseen = {name: Some(users, list(users)[number::FOLDS][:most]) for name, users in sets.items()}
        seen = {
            name: Some(users, [user for user in users if user not in unseen[name].names])
            for name, users in sets.items()
        }
        folds.append(Fold(_model(seen, folder, number), unseen, seen))
    return folds


def _model(seen, folder, number):
    if folder is None:
        return Model(fit_model(list(seen.values())).data)
    path = folder / f"fold{number}.json"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        path.write_bytes(fit_model(list(seen.values())).data)
    return load_model(path)


def as_vector(traits, model):
    """A one for each of these traits. The product of two such vectors is their score."""
    vector = np.zeros(2 * model.directions, np.float32)
    vector[[int(trait.removeprefix("t")) for trait in traits]] = 1
    return vector


def resamples(users):
    """For the bootstrap: in each row, how often each user is drawn. One user's windows are not independent trials."""
    return np.random.default_rng(0).multinomial(users, np.full(users, 1 / users), _RESAMPLES)


def with_interval(share, resampled):
    """A share, and the range of the middle 95% of its resamples."""
    low, high = np.nanpercentile(resampled, [2.5, 97.5])
    return f"{share:.2%} ({low:.2%} to {high:.2%})"
