"""Fitting a model on a population's typing. This is the only part of ppia that needs numpy.

The aim is a space in which the angle between two typings says whether one person typed both. The model is one matrix
into that space:

1. Each user's keystrokes become blocks, as typed and on some invented keyboards, which change holds, round times, and
   sometimes hide the timings of some keys.
2. A batch draws users from every file. Each gives a profile, and as samples some blocks from elsewhere in their typing.
3. The first guess stretches the space until samples scatter alike in every direction around their own profile, and
   keeps the axes along which profiles then differ most. For some dozens of users, that is about the best there is.
4. Gradient descent moves the matrix so that a sample lies nearer to its own profile than any sample does to another's.
   Comparing with all pairs of a batch, and not only with one profile's rivals, lets one threshold serve everybody.
5. Directions are spread evenly over the axes. The model stores everything multiplied out.

The settings were chosen by cross-validation over users, which benchmarks/rhythm_accuracy.py repeats.
"""

import functools
import hashlib
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from ppia.errors import BadInput
from ppia.lab.rhythm.keystrokes import Key, Typing, events
from ppia.rhythm.blocks import (
    ADDS_TO,
    BLOCK_KEYS,
    FAMILIES,
    FLUENT_GAP,
    STATISTICS,
    STATISTICS_VERSION,
    Scale,
    named_timings,
)
from ppia.rhythm.model import MODEL_VERSION, ModelFile
from ppia.rhythm.strokes import OTHER, SPACE, Sieve

WINDOW_BLOCKS = 4
HISTORY_BLOCKS = 7
ENOUGH_BLOCKS = 40
_ALIKE_AT_LEAST = 60
FEWEST_USERS = 10
FEWEST_BLOCKS = 2 * WINDOW_BLOCKS  # for each user

_SEED = 1
_MEMORY = 3.6
_AXES = 64
_DIRECTIONS = 256
_RAREST = 0.04  # A statistic with fewer observations than this in a block is left out.

# The invented keyboards. A large file gets fewer for each user, which bounds the memory.
_FEWEST_KEYBOARDS, _MOST_KEYBOARDS, _BLOCKS_PER_FILE = 4, 16, 500_000
_REMAPPERS = 0.15  # the share of them on which some keys double as modifiers
_REMAPPED = ((SPACE,), (SPACE,), (1, 4, SPACE))  # the classes of those keys; 1 and 4 are the home row
_UNIT = 1 / 2048  # Deviations are stored as 16-bit multiples of this, which reach twice as far as any scale.

# A batch.
_USERS_PER_BATCH, _SAMPLES_PER_USER, _PROFILE_BLOCKS = 164, 4, 12
_CROSSING = 0.4  # the share of samples that may come from another keyboard than their profile

# The first guess. With few people and hundreds of statistics, both covariances are pulled towards their diagonals.
_FIRST_BATCHES, _WITHIN_SHRINKAGE, _BETWEEN_SHRINKAGE = 200, 0.2, 0.6
_AXIS_DAMPING, _DAMPED_FROM = 0.68, 1 / 3
_FIRST_SPREAD = 0.1  # of its entries. The larger they are, the less the descent can change.

# The descent. It is short for few users, because it would learn them by heart.
_MOST_STEPS, _STEPS_PER_USER = 1500, 1
_RATE, _DECAY, _DROPPED = 0.002, 0.1, 0.1
_PACES = (1, 20, 1)  # times the rate, for the axes, the offset and the sharpness. The offset has far to go.
_RIVALS = 100  # how much likelier than its own pair a rival is taken to be
_SMALL_FILES, _OTHER_FILE = 0.7, 0.3  # see `_rival_weights`

_TOO_ALIKE = "this typing varies too little to fit a model; it must come from different, real people"

Array = NDArray[Any]

_KINDS = OTHER + 1


class Fitted(NamedTuple):
    data: bytes  # the model file
    users: int
    left_out: list[list[str]]  # for each file, the users who have too little text


def timings_of(keys: Iterable[Key]) -> Array:
    """The kind, hold and gap of each keystroke that the reader would count. What is not known is NaN."""
    sieve, rows = Sieve(BLOCK_KEYS), []
    for _, code, down, microseconds in events(keys):
        if down:
            rows += [(each.kind, each.hold, each.gap) for each in sieve.press(code, microseconds) if not each.cause]
        else:
            sieve.release(code, microseconds)
    return np.array(rows, np.float32).reshape(-1, 3)


def _block_count(timings: Array) -> int:
    return int((timings[:, 0] <= SPACE).sum()) // BLOCK_KEYS


@functools.cache
def _additions() -> dict[tuple[str, Scale], tuple[Array, Array]]:
    """ADDS_TO, regrouped by timing and scale: the statistics, and a matrix of which pair of kinds adds to which."""
    matrices: dict[tuple[str, Scale], Array] = defaultdict(lambda: np.zeros((_KINDS**2, STATISTICS)))
    for (first, second), additions in ADDS_TO.items():
        for statistic, timing, scale in additions:
            matrices[timing, scale][_KINDS * first + second, statistic] = 1
    return {key: (np.flatnonzero(each.any(axis=0)), each[:, each.any(axis=0)]) for key, each in matrices.items()}


def blocks_from(timings: Array) -> tuple[Array, Array]:
    """The sums and counts that `BlockMaker` gives, with a row for each block. This is many times quicker."""
    kind, hold, gap = timings[:, 0].astype(int), timings[:, 1], timings[:, 2]
    first_hold, is_text, blocks = np.roll(hold, 1), kind <= SPACE, _block_count(timings)
    first = np.where(np.isnan(gap), OTHER, np.roll(kind, 1))
    named = named_timings(first_hold, gap, np.where(gap <= FLUENT_GAP, gap, np.nan), hold)
    cell = ((np.cumsum(is_text) - is_text) // BLOCK_KEYS * _KINDS + first) * _KINDS + kind
    known = {name: (cell[~np.isnan(timing)], timing[~np.isnan(timing)]) for name, timing in named.items()}

    def totals(cells: Array, amounts: Array | None = None) -> Array:
        return np.bincount(cells, amounts, (blocks + 1) * _KINDS**2).reshape(-1, _KINDS**2)[:-1]

    observed = {name: totals(cells) for name, (cells, _) in known.items()}
    sums, counts = np.zeros((2, blocks, STATISTICS))
    for (name, scale), (statistics, adds) in _additions().items():
        cells, timing = known[name]
        sums[:, statistics] = totals(cells, np.interp(timing, scale, range(len(scale)))) @ adds
        counts[:, statistics] = observed[name] @ adds
    kept_sums, kept_counts = np.zeros((2, STATISTICS))
    for block_sums, block_counts in zip(sums, counts, strict=True):  # Single timings and fractions stay behind.
        kept_sums, kept_counts = kept_sums + block_sums, kept_counts + block_counts
        block_sums[:], block_counts[:] = np.round(kept_sums) * (kept_counts > 1), kept_counts * (kept_counts > 1)
        kept_sums, kept_counts = kept_sums - block_sums, kept_counts - block_counts
    return sums, counts


def _deviations(sums: Array, counts: Array, means: Array, damping: Array) -> Array:
    """`model.deviations`, for a row of each block."""
    sizes, excess = np.array(FAMILIES), sums - counts * means
    starts = np.cumsum(sizes) - sizes
    shared = np.add.reduceat(excess, starts, 1) / (np.add.reduceat(counts, starts, 1) + 1) * (sizes > 1)
    rows: Array = (excess - counts * np.repeat(shared, sizes, 1)) / (counts + damping)
    return rows


def _on_an_invented_keyboard(timings: Array, rng: np.random.Generator) -> Array:
    """Switches differ in how long they stay closed, the space bar most, and computers in the tick of their timer."""
    kind, hold, gap = timings.T
    moved = rng.normal(0, 11) + rng.normal(0, [6 if each == SPACE else 2.5 for each in range(_KINDS)])
    hold = np.maximum(hold * rng.normal(1, 0.06) + moved[kind.astype(int)], 16)
    press = np.cumsum(np.nan_to_num(gap) * rng.normal(1, 0.04), dtype=float)
    tick = rng.choice([1, 8, 15.6])
    press, release = np.round(press / tick) * tick, np.round((press + hold) / tick) * tick
    # Where some keys double as modifiers, the reader knows nothing of them, or of the keys pressed while they are down.
    lost = np.isin(kind, _REMAPPED[rng.integers(len(_REMAPPED))] if rng.random() < _REMAPPERS else ())
    lost |= np.roll(lost, 1) & (gap < np.roll(hold, 1))
    gap = np.where(np.isnan(gap) | lost | np.roll(lost, 1), np.nan, np.diff(press, prepend=0))
    return np.column_stack([kind, np.where(lost, np.nan, release - press), gap])


class _File:
    """One file's users, as the deviations of each block on each keyboard. The first keyboard is the real one."""

    def __init__(self, users: Sequence[Array]) -> None:
        self.users = users
        self.lengths = np.array([_block_count(user) for user in users])
        self.starts = np.cumsum(self.lengths) - self.lengths
        self.keyboards = int(np.clip(_BLOCKS_PER_FILE // self.lengths.sum(), _FEWEST_KEYBOARDS, _MOST_KEYBOARDS))
        self.rows = np.zeros((self.keyboards, self.lengths.sum(), STATISTICS), np.int16)

    def fill(self, means: Array, damping: Array, rng: np.random.Generator, done: Callable[[], None]) -> None:
        for user, start, length in zip(self.users, self.starts, self.lengths, strict=True):
            for keyboard, rows in enumerate(self.rows):
                timings = _on_an_invented_keyboard(user, rng) if keyboard else user
                rows[start : start + length] = np.round(_deviations(*blocks_from(timings), means, damping) / _UNIT)
            done()

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The profiles of some users, and the samples of each."""
        users = rng.choice(len(self.lengths), count, replace=False)
        start, length = self.starts[users, None], self.lengths[users, None]
        # Seen as a ring, a user's typing has samples in one fifth, and a fifth on either side before the profile.
        turn = rng.random((count, 1))
        learnt = (turn + 0.4 + 0.4 * (np.arange(_PROFILE_BLOCKS) + rng.random((count, 1))) / _PROFILE_BLOCKS) % 1
        sampled = (turn + 0.2 * rng.random((count, _SAMPLES_PER_USER))) % 1 * length
        own = rng.integers(self.keyboards, size=(count, 1))
        other = np.where(rng.random(sampled.shape) < _CROSSING, rng.integers(self.keyboards, size=sampled.shape), own)
        profiles = self.rows[own, start + (learnt * length).astype(int)]
        samples = self.rows[other, start + sampled.astype(int)]
        return _UNIT * profiles.mean(1, np.float32), _UNIT * samples.astype(np.float32).reshape(-1, STATISTICS)


def _draws(sizes: Sequence[int]) -> list[int]:
    """How many users a batch takes from each file. A small file gives more than its share, or it would not be heard."""
    whole = sum(map(math.sqrt, sizes))
    return [min(size, math.ceil(_USERS_PER_BATCH * math.sqrt(size) / whole)) for size in sizes]


def _rival_weights(draws: Sequence[int]) -> Array:
    """For each profile and sample. People who share a task and a keyboard are the hardest to tell apart.

    A small file has few such pairs, so each weighs more. Otherwise its users would all score high against each other.
    """
    file = np.repeat(range(len(draws)), draws)
    within = np.repeat((max(draws) / np.array(draws)) ** _SMALL_FILES, draws)
    weights = np.where(file[:, None] == file, within, _OTHER_FILE) * (1 - np.eye(len(file)))
    weights = np.repeat(weights, _SAMPLES_PER_USER, axis=1)
    shares: Array = (weights / weights.sum()).astype(np.float32)
    return shares


def _gradients(inputs: Array, rivals: Array, matrix: Array, offset: Array, log_sharpness: Array) -> list[Array]:
    """Of the mean over samples of log(1 + _RIVALS * mean(exp s of rivals) / exp s of the own pair).

    s is the sharpness times the cosine. `inputs` has the profiles first, and then their samples.
    """
    points = inputs @ matrix + offset
    lengths = np.linalg.norm(points, axis=1, keepdims=True) + 1e-9
    units, sharpness = points / lengths, np.exp(log_sharpness)
    profiles, samples = units[: len(rivals)], units[len(rivals) :]
    s = sharpness * (profiles @ samples.T)
    own = np.arange(len(samples)) // _SAMPLES_PER_USER, np.arange(len(samples))
    exps = np.exp(s - sharpness)
    threats = rivals * exps
    lost = _RIVALS * threats.sum() / (_RIVALS * threats.sum() + exps[own])
    by_s = threats * (lost.mean() / threats.sum())
    by_s[own] = -lost / len(samples)
    by_units = sharpness * np.vstack([by_s @ samples, by_s.T @ profiles])
    by_points = (by_units - units * (by_units * units).sum(axis=1, keepdims=True)) / lengths
    return [inputs.T @ by_points, by_points.sum(axis=0), (by_s * s).sum(keepdims=True)[0]]


def _batch(files: Sequence[_File], draws: Sequence[int], rng: np.random.Generator) -> tuple[Array, Array]:
    profiles, samples = zip(*(file.draw(count, rng) for file, count in zip(files, draws, strict=True)), strict=True)
    return np.vstack(profiles), np.vstack(samples)


def _whitening(within: Array) -> Array:
    """Stretches the space so that one person's scatter is alike in every direction."""
    spread = np.sqrt(np.diag(within))
    variances, axes = np.linalg.eigh(within / np.outer(spread, spread))
    matrix = (axes / np.sqrt((1 - _WITHIN_SHRINKAGE) * variances + _WITHIN_SHRINKAGE)) @ axes.T / spread
    scaled: Array = (matrix / np.sqrt(((matrix @ within) * matrix).sum(axis=1, keepdims=True))).T
    return scaled


def _telling_axes(between: Array) -> Array:
    """The axes along which people differ most. The largest are damped, so that no single habit decides."""
    variances, axes = np.linalg.eigh(
        (1 - _BETWEEN_SHRINKAGE) * between + _BETWEEN_SHRINKAGE * np.diag(np.diag(between))
    )
    variances, axes = np.maximum(variances[::-1][:_AXES], 0), axes[:, ::-1][:, :_AXES]
    # An axis has no natural sign. Fixing one gives the same start with every linear algebra library.
    axes = axes * np.sign(axes[np.abs(axes).argmax(axis=0), range(axes.shape[1])])
    weighted: Array = axes * np.sqrt(variances) / (1 + variances / _DAMPED_FROM) ** _AXIS_DAMPING
    return weighted


def _first_guess(files: Sequence[_File], used: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """The centre of the deviations, their whitening, and the axes in the whitened space."""
    draws = _draws([len(file.users) for file in files])
    centre, (within, squares) = np.zeros(STATISTICS), np.zeros((2, STATISTICS, STATISTICS))
    for _ in range(_FIRST_BATCHES):
        profiles, samples = _batch(files, draws, rng)
        errors = samples - np.repeat(profiles, _SAMPLES_PER_USER, axis=0)
        within += errors.T @ errors / len(errors) / _FIRST_BATCHES
        squares += profiles.T @ profiles / len(profiles) / _FIRST_BATCHES
        centre += profiles.mean(axis=0) / _FIRST_BATCHES
    used = used & (np.diag(within) > 1e-8)
    if used.sum() < _AXES:
        raise BadInput(_TOO_ALIKE)
    whitening = np.zeros((STATISTICS, used.sum()))
    whitening[used] = _whitening(within[np.ix_(used, used)])
    axes = _telling_axes(whitening.T @ (squares - np.outer(centre, centre)) @ whitening)
    return centre, whitening, axes * (_FIRST_SPREAD / axes.std())


def _descend(
    files: Sequence[_File],
    first_guess: Sequence[Array],
    steps: int,
    rng: np.random.Generator,
    done: Callable[[], None],
) -> tuple[Array, Array]:
    """The matrix and the offset for deviations less their centre, by AdamW with a cosine schedule."""
    centre, whitening, axes = (each.astype(np.float32) for each in first_guess)
    draws = _draws([len(file.users) for file in files])
    rivals = _rival_weights(draws)
    offset, log_sharpness = np.zeros(_AXES, np.float32), np.full(1, math.log(10), np.float32)
    learnt = axes, offset, log_sharpness
    averages = [np.zeros((2, *each.shape), np.float32) for each in learnt]
    for step in range(1, steps + 1):
        inputs = np.vstack(_batch(files, draws, rng)) - centre
        inputs *= rng.random(inputs.shape, np.float32) >= _DROPPED
        gradients = _gradients(inputs / (1 - _DROPPED), rivals, whitening @ axes, offset, log_sharpness)
        gradients[0] = whitening.T @ gradients[0]
        rate = _RATE * (1 + math.cos(math.pi * step / steps)) / 2
        axes *= 1 - rate * _DECAY
        for values, pace, gradient, (mean, square) in zip(learnt, _PACES, gradients, averages, strict=True):
            mean += 0.1 * (gradient - mean)
            square += 0.001 * (gradient**2 - square)
            values -= pace * rate * mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.999**step)) + 1e-8)
        done()
    return whitening @ axes, offset


def _directions(rng: np.random.Generator) -> Array:
    """Random directions that together favour no axis."""
    drawn = rng.normal(size=(_DIRECTIONS, _AXES))
    for _ in range(10):  # In turn: make the directions equally long, and make the axes orthogonal.
        left, _, right = np.linalg.svd(drawn / np.linalg.norm(drawn, axis=1, keepdims=True), full_matrices=False)
        drawn = left @ right
    return drawn


def _rounded(values: Array) -> list[float]:
    return [float(f"{value:.5g}") for value in values]


def _typical_block(files: Sequence[_File]) -> Array:
    """The mean sums and counts of some hundreds of each file's users. The files count as they do in a batch."""
    means = [
        np.mean([np.mean(blocks_from(user), axis=1) for user in file.users[:: 1 + len(file.users) // 400]], axis=0)
        for file in files
    ]
    mean: Array = np.average(means, axis=0, weights=_draws([len(file.users) for file in files]))
    return mean


def _encoded(matrix: Array, centre: Array, means: Array, damping: Array, credit: str, users: int) -> bytes:
    scales = np.abs(matrix).max(axis=1) / 127
    weights = (np.round(matrix / np.maximum(scales, 1e-30)[:, None]) + 128).astype(np.uint8).tobytes()
    file = ModelFile(
        format="ppia rhythm model",
        version=MODEL_VERSION,
        statistics=STATISTICS_VERSION,
        credit=credit,
        users=users,
        window_blocks=WINDOW_BLOCKS,
        history_blocks=HISTORY_BLOCKS,
        enough_blocks=ENOUGH_BLOCKS,
        memory=_MEMORY,
        means=_rounded(means),
        damping=_rounded(damping),
        centre=_rounded(centre),
        scales=_rounded(scales),
        weights_sha256=hashlib.sha256(weights).hexdigest(),
        weights=weights,
        alike_at_least=_ALIKE_AT_LEAST,
    )
    # One key to a line, so that `head` shows the version and the credit.
    lines = (msgspec.json.encode({key: value})[1:-1] for key, value in msgspec.structs.asdict(file).items())
    return b"{\n" + b",\n".join(lines) + b"\n}\n"


def _counting(progress: Callable[[float], None], start: float, end: float, parts: int) -> Callable[[], None]:
    """A function to call after each of the parts of a stage, which runs from `start` to `end` of the whole fit."""
    done = itertools.count(1)
    return lambda: progress(start + (end - start) * next(done) / parts)


def _prepared(
    groups: Sequence[Sequence[Array]], rng: np.random.Generator, done: Callable[[], None]
) -> tuple[list[_File], Array, Array]:
    """The filled files, with the population's mean of each statistic, and how often a block observes it."""
    files = [_File(users) for users in groups if users]
    sums, counts = _typical_block(files)
    means = sums / np.maximum(counts, 1e-9)
    for file in files:
        file.fill(means, _damping(counts), rng, done)
    return files, means, counts


def _damping(counts: Array) -> Array:
    """A statistic is pulled halfway to zero in a block that observes it as often as most do."""
    return 0.25 + counts


def _learnt(
    files: Sequence[_File], counts: Array, rng: np.random.Generator, progress: Callable[[float], None]
) -> tuple[Array, Array]:
    """The matrix from deviations to directions, and the centre that is taken from the deviations first."""
    centre, *_ = first_guess = _first_guess(files, counts >= _RAREST, rng)
    steps = min(_MOST_STEPS, _STEPS_PER_USER * sum(len(file.users) for file in files))
    matrix, offset = _descend(files, first_guess, steps, rng, _counting(progress, 0.9, 1, steps))
    # The file has no offset. Moving the centre does the same, since there are far more statistics than axes.
    shift = np.linalg.lstsq(matrix.T.astype(float), offset, rcond=1e-6)[0]
    return matrix @ _directions(rng).T, centre - shift


def fit_model(
    files: Sequence[Mapping[str, Typing]], credit: str = "", progress: Callable[[float], None] = lambda fraction: None
) -> Fitted:
    """A model from the users of each keystroke file. The same users give the same model. `progress` rises to 1."""
    groups: list[list[Array]] = [[] for _ in files]
    left_out: list[list[str]] = [[] for _ in files]
    done = _counting(progress, 0, 0.6, sum(map(len, files)))
    for file, group, short in zip(files, groups, left_out, strict=True):
        for name, typing in file.items():
            timings = timings_of(typing.learning + typing.later)
            if _block_count(timings) >= FEWEST_BLOCKS:
                group.append(timings)
            else:
                short.append(name)
            done()
    users = sum(map(len, groups))
    if users < FEWEST_USERS:
        raise BadInput(
            f"too little typing to fit a model: it takes {FEWEST_USERS} users with {FEWEST_BLOCKS * BLOCK_KEYS} keys "
            f"of text each, and there are {users}. A good model takes 50 users or more, with 3,000 keys each"
        )
    if len({user.tobytes() for group in groups for user in group}) < FEWEST_USERS:
        raise BadInput(_TOO_ALIKE)
    rng = np.random.default_rng(_SEED)
    prepared, means, counts = _prepared(groups, rng, _counting(progress, 0.6, 0.9, users))
    matrix, centre = _learnt(prepared, counts, rng, progress)
    return Fitted(_encoded(matrix, centre, means, _damping(counts), credit, users), users, left_out)
