"""Fitting a model on a population's typing. This is the only part of ppia that needs numpy.

The aim is a space in which the angle between two typings says whether one person typed both:

1. Measure how a person's windows scatter around that person's own mean, and stretch the space so that this scatter is
   alike in every direction. Whatever depends on the text or the mood then counts for little.
2. Shrink the space along the differences between the data sets. They come from keyboards and tasks, which all users of
   a set share, so they would let that set's most common traits pass for many of its users.
3. Find the axes along which people differ most, and keep the best. Damp the largest, such as plain speed, so that no
   single habit decides.
4. Spread directions evenly over those axes. The model stores the four steps multiplied out, as one matrix.

With some dozens of people and hundreds of statistics, both covariances are pulled towards their diagonals. The settings
were chosen by cross-validation over users, which benchmarks/rhythm_accuracy.py repeats.
"""

import hashlib
import random
from collections.abc import Sequence

import msgspec
import numpy as np
from numpy.typing import NDArray

from ppia.errors import BadInput
from ppia.rhythm.blocks import BLOCK_KEYS, STATISTICS, STATISTICS_VERSION, Block
from ppia.rhythm.model import MODEL_VERSION, ModelFile, deviations

WINDOW_BLOCKS = 4
HISTORY_BLOCKS = 9
ENOUGH_BLOCKS = 40
FEWEST_USERS = 10
FEWEST_BLOCKS = 2 * WINDOW_BLOCKS  # for each user

_MEMORY = 3.6
_AXES = 64
_DIRECTIONS = 256
_WITHIN_SHRINKAGE = 0.2
_BETWEEN_SHRINKAGE = 0.6
_AXIS_DAMPING = 0.68
_SET_DIFFERENCE_KEPT = 0.8
_RAREST = 0.04  # A statistic with fewer observations than this in a block is left out.

Array = NDArray[np.float64]
User = Sequence[Block]


def _scatter(rows: Array) -> Array:
    """The covariance of one user's windows. The drift from the first half to the second is counted in once more."""
    totals = np.cumsum(np.vstack([np.zeros(rows.shape[1]), rows - rows.mean(axis=0)]), axis=0)
    windows = (totals[WINDOW_BLOCKS:] - totals[:-WINDOW_BLOCKS]) / WINDOW_BLOCKS
    drift = rows[: len(rows) // 2].mean(axis=0) - rows[len(rows) // 2 :].mean(axis=0)
    covariance: Array = windows.T @ windows / len(windows) + np.outer(drift, drift)
    return covariance


def _whitening(within: Array) -> Array:
    spread = np.sqrt(np.diag(within))
    variances, axes = np.linalg.eigh(within / np.outer(spread, spread))
    matrix = (axes / np.sqrt((1 - _WITHIN_SHRINKAGE) * variances + _WITHIN_SHRINKAGE)) @ axes.T / spread
    scaled: Array = matrix / np.sqrt(((matrix @ within) * matrix).sum(axis=1, keepdims=True))
    return scaled


def _without_set_differences(whitening: Array, set_means: Array) -> Array:
    differences, _ = np.linalg.qr(whitening @ (set_means[1:] - set_means[0]).T)
    shrunk: Array = whitening - (1 - _SET_DIFFERENCE_KEPT) * differences @ (differences.T @ whitening)
    return shrunk


def _telling_axes(people: Array, shares: Array) -> Array:
    between = (people.T * shares) @ people
    variances, axes = np.linalg.eigh(
        (1 - _BETWEEN_SHRINKAGE) * between + _BETWEEN_SHRINKAGE * np.diag(np.diag(between))
    )
    variances, axes = np.maximum(variances[::-1][:_AXES], 0), axes[:, ::-1][:, :_AXES]
    # An axis has no natural sign. Fixing one gives the same model with every linear algebra library.
    axes = axes * np.sign(axes[np.abs(axes).argmax(axis=0), range(axes.shape[1])])
    weighted: Array = (axes * np.sqrt(variances) / (1 + variances) ** _AXIS_DAMPING).T
    return weighted


def _directions(axes: int) -> Array:
    """Seeded random directions that together favour no axis."""
    rng = random.Random(MODEL_VERSION)
    drawn = np.array([[rng.random() - 0.5 for _ in range(axes)] for _ in range(_DIRECTIONS)])
    for _ in range(10):  # In turn: make the directions equally long, and make the axes orthogonal.
        left, _, right = np.linalg.svd(drawn / np.linalg.norm(drawn, axis=1, keepdims=True), full_matrices=False)
        drawn = left @ right
    return drawn


def _rounded(values: Array) -> list[float]:
    return [float(f"{value:.5g}") for value in values]


def fit_model(groups: Sequence[Sequence[User]], credit: str = "") -> bytes:
    """A model file from the blocks of each user of each data set. Users with too few blocks are left out.

    A user of a smaller set counts for more, so that a large set does not decide alone what people are like.
    """
    groups = [[user for user in group if len(user) >= FEWEST_BLOCKS] for group in groups]
    users = [user for group in groups for user in group]
    if len(users) < FEWEST_USERS:
        raise BadInput(
            f"too little typing to fit a model: it takes {FEWEST_USERS} users with {FEWEST_BLOCKS * BLOCK_KEYS} keys "
            f"of text each, and there are {len(users)}. A good model takes 50 users or more, with 3,000 keys each"
        )
    shares = np.array([len(group) ** -0.5 for group in groups for _ in group])
    shares /= shares.sum()

    sums, counts = np.sum([np.array(user).sum(axis=0) for user in users], axis=0) / sum(map(len, users))
    means, damping = _rounded(sums / np.maximum(counts, 1e-9)), _rounded(0.25 + 2 * counts)
    people, within = np.zeros((len(users), STATISTICS)), np.zeros((STATISTICS, STATISTICS))
    for number, user in enumerate(users):
        rows = np.array([deviations(block, means, damping) for block in user])
        people[number] = rows.mean(axis=0)
        within += shares[number] * _scatter(rows)
    centre = shares @ people

    used = (counts >= _RAREST) & (np.diag(within) > 1e-9)
    if used.sum() < 16 or np.allclose(people, centre):
        raise BadInput("this typing varies too little to fit a model; it must come from different, real people")
    by_set = np.split(people[:, used], np.cumsum([len(group) for group in groups]))
    set_means = np.array([rows.mean(axis=0) for rows in by_set if len(rows)])
    whitening = _without_set_differences(_whitening(within[np.ix_(used, used)]), set_means)
    axes = _telling_axes((people - centre)[:, used] @ whitening.T, shares)
    matrix = np.zeros((STATISTICS, _DIRECTIONS))
    matrix[used] = (_directions(len(axes)) @ axes @ whitening).T

    scales = np.abs(matrix).max(axis=1) / 127
    weights = (np.round(matrix / np.maximum(scales, 1e-30)[:, None]) + 128).astype(np.uint8).tobytes()
    file = ModelFile(
        format="ppia rhythm model",
        version=MODEL_VERSION,
        statistics=STATISTICS_VERSION,
        credit=credit,
        users=len(users),
        window_blocks=WINDOW_BLOCKS,
        history_blocks=HISTORY_BLOCKS,
        enough_blocks=ENOUGH_BLOCKS,
        memory=_MEMORY,
        means=means,
        damping=damping,
        centre=_rounded(centre),
        scales=_rounded(scales),
        weights_sha256=hashlib.sha256(weights).hexdigest(),
        weights=weights,
    )
    # One key to a line, so that `head` shows the version and the credit.
    lines = (msgspec.json.encode({key: value})[1:-1] for key, value in msgspec.structs.asdict(file).items())
    return b"{\n" + b",\n".join(lines) + b"\n}\n"
