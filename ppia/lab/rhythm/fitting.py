"""Fitting a model on a population's typing. This is the only part of ppia that needs numpy.

The aim is a space in which the angle between two typings says whether one person typed both. The model is one matrix
into that space, and it is learnt by gradient descent:

1. Each user's keystrokes become blocks, as typed and on some invented keyboards, which change holds and round times.
2. A step draws users from every file. Each gives a profile, and some short samples from elsewhere in their typing.
3. The matrix is moved so that a sample lies nearer to its own profile than any sample does to another's. Comparing with
   all pairs of the step, and not only with one profile's rivals, lets one threshold serve everybody.
4. Directions are spread evenly over the space. The model stores everything multiplied out.

The settings were chosen by cross-validation over users, which benchmarks/rhythm_accuracy.py repeats.
"""

import hashlib
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from ppia.errors import BadInput
from ppia.lab.rhythm.keystrokes import Key, Typing, events
from ppia.rhythm.blocks import ADDS_TO, BLOCK_KEYS, FAMILIES, FLUENT_GAP, STATISTICS, STATISTICS_VERSION, named_timings
from ppia.rhythm.model import MODEL_VERSION, ModelFile
from ppia.rhythm.strokes import OTHER, SPACE, Sieve

WINDOW_BLOCKS = 4
HISTORY_BLOCKS = 7
ENOUGH_BLOCKS = 40
FEWEST_USERS = 10
FEWEST_BLOCKS = 2 * WINDOW_BLOCKS  # for each user

_SEED = 1
_MEMORY = 3.6
_AXES = 64
_DIRECTIONS = 256
_DAMPING = 2.0
_RAREST = 0.04  # A statistic with fewer observations than this in a block is left out.

_MOST_STEPS, _STEPS_PER_USER = 1500, 10
_START, _RATE, _DECAY, _DROPPED = 0.01, 0.002, 0.1, 0.15
_USERS_PER_STEP, _SAMPLES_PER_USER = 164, 4
_PROFILE_BLOCKS, _SAMPLE_BLOCKS = 12, 1
_RIVALS = 100  # How much likelier than its own pair a rival is taken to be.
_CROSSING = 0.4  # the share of samples that may come from another keyboard than their profile
_SMALL_FILES, _OTHER_FILE = 0.7, 0.3  # see `_rival_weights`
_FEWEST_KEYBOARDS, _MOST_KEYBOARDS, _BLOCKS_PER_FILE = 4, 16, 500_000  # The last bounds the memory.
_UNIT = 1 / 2048  # Deviations are stored as 16-bit multiples of this, which reach twice as far as any scale.

Array = NDArray[Any]

# The statistics, regrouped for arrays: for each timing and scale, which pairs of kinds add to which statistic.
_KINDS = OTHER + 1
_ROUTES: dict[tuple[str, tuple[int, ...]], list[tuple[int, int]]] = {}
for (_first, _second), _additions in ADDS_TO.items():
    for _statistic, _timing, _scale in _additions:
        _ROUTES.setdefault((_timing, _scale), []).append((_KINDS * _first + _second, _statistic))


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
    for (name, scale), (statistics, adds) in _MATRICES.items():
        cells, timing = known[name]
        sums[:, statistics] = totals(cells, np.interp(timing, scale, range(len(scale)))) @ adds
        counts[:, statistics] = observed[name] @ adds
    kept_sums, kept_counts = np.zeros((2, STATISTICS))
    for block_sums, block_counts in zip(sums, counts, strict=True):  # Single timings and fractions stay behind.
        kept_sums, kept_counts = kept_sums + block_sums, kept_counts + block_counts
        block_sums[:], block_counts[:] = np.round(kept_sums) * (kept_counts > 1), kept_counts * (kept_counts > 1)
        kept_sums, kept_counts = kept_sums - block_sums, kept_counts - block_counts
    return sums, counts


def _matrix(routes: list[tuple[int, int]]) -> tuple[Array, Array]:
    pairs, statistics = np.array(routes).T
    statistics, columns = np.unique(statistics, return_inverse=True)
    adds = np.zeros((_KINDS**2, len(statistics)))
    adds[pairs, columns] = 1
    return statistics, adds


_MATRICES = {key: _matrix(routes) for key, routes in _ROUTES.items()}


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
    return np.column_stack([kind, release - press, np.where(np.isnan(gap), np.nan, np.diff(press, prepend=0))])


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
        sampled = (turn + 0.2 * rng.random((count, _SAMPLES_PER_USER))) % 1 * (length - _SAMPLE_BLOCKS + 1)
        own = rng.integers(self.keyboards, size=(count, 1))
        other = np.where(rng.random(sampled.shape) < _CROSSING, rng.integers(self.keyboards, size=sampled.shape), own)
        profiles = self.rows[own, start + (learnt * length).astype(int)]
        samples = self.rows[other[..., None], (start + sampled.astype(int))[..., None] + np.arange(_SAMPLE_BLOCKS)]
        return _UNIT * profiles.mean(1, np.float32), _UNIT * samples.mean(2, np.float32).reshape(-1, STATISTICS)


def _draws(sizes: Sequence[int]) -> list[int]:
    """How many users a step takes from each file. A small file gives more than its share, or it would not be heard."""
    whole = sum(map(math.sqrt, sizes))
    return [min(size, math.ceil(_USERS_PER_STEP * math.sqrt(size) / whole)) for size in sizes]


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


def _descend(
    files: Sequence[_File],
    centre: Array,
    stretch: Array,
    steps: int,
    rng: np.random.Generator,
    done: Callable[[], None],
) -> tuple[Array, Array]:
    """The matrix and the offset for inputs of (deviations - centre) * stretch, by AdamW with a cosine schedule."""
    draws = _draws([len(file.lengths) for file in files])
    rivals = _rival_weights(draws)
    matrix = rng.normal(0, _START, (STATISTICS, _AXES)).astype(np.float32)
    learnt = [matrix, np.zeros(_AXES, np.float32), np.full(1, math.log(10), np.float32)]
    averages = [np.zeros((2, *each.shape), np.float32) for each in learnt]
    for step in range(1, steps + 1):
        profiles, samples = zip(*(file.draw(n, rng) for file, n in zip(files, draws, strict=True)), strict=True)
        inputs = (np.vstack(profiles + samples) - centre) * stretch
        inputs *= rng.random(inputs.shape, np.float32) >= _DROPPED
        gradients = _gradients(inputs / (1 - _DROPPED), rivals, *learnt)
        rate = _RATE * (1 + math.cos(math.pi * step / steps)) / 2
        matrix *= 1 - rate * _DECAY
        for values, gradient, (mean, square) in zip(learnt, gradients, averages, strict=True):
            mean += 0.1 * (gradient - mean)
            square += 0.001 * (gradient**2 - square)
            values -= rate * mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.999**step)) + 1e-8)
        done()
    return matrix, learnt[1]


def _directions(rng: np.random.Generator) -> Array:
    """Random directions that together favour no axis."""
    drawn = rng.normal(size=(_DIRECTIONS, _AXES))
    for _ in range(10):  # In turn: make the directions equally long, and make the axes orthogonal.
        left, _, right = np.linalg.svd(drawn / np.linalg.norm(drawn, axis=1, keepdims=True), full_matrices=False)
        drawn = left @ right
    return drawn


def _rounded(values: Array) -> list[float]:
    return [float(f"{value:.5g}") for value in values]


def _population(files: Sequence[_File], of_user: Callable[[_File, int], Array]) -> Array:
    """A mean over some hundreds of each file's users, in which the files count as they do in a step."""
    means = [
        np.mean([of_user(file, user) for user in range(0, len(file.users), 1 + len(file.users) // 400)], axis=0)
        for file in files
    ]
    mean: Array = np.average(means, axis=0, weights=_draws([len(file.users) for file in files]))
    return mean


def _moments(file: _File, user: int) -> Array:
    rows = file.rows[0, file.starts[user] : file.starts[user] + file.lengths[user]] * _UNIT
    return np.array([rows.mean(axis=0), (rows**2).mean(axis=0)])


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
    sums, counts = _population(files, lambda file, user: np.mean(blocks_from(file.users[user]), axis=1))
    means = sums / np.maximum(counts, 1e-9)
    for file in files:
        file.fill(means, _damping(counts), rng, done)
    return files, means, counts


def _damping(counts: Array) -> Array:
    return 0.25 + _DAMPING * counts


def _learnt(
    files: Sequence[_File], counts: Array, rng: np.random.Generator, progress: Callable[[float], None]
) -> tuple[Array, Array]:
    """The matrix from deviations to directions, and the centre that is taken from the deviations first."""
    centre, squares = _population(files, _moments)
    spread = np.sqrt(np.maximum(squares - centre**2, 0))
    used = (counts >= _RAREST) & (spread > 1e-4)
    people = [_moments(file, user)[0] for file in files for user in range(min(len(file.users), FEWEST_USERS))]
    if used.sum() < 16 or np.allclose(people, people[0]):
        raise BadInput("this typing varies too little to fit a model; it must come from different, real people")
    stretch = used / np.sqrt(np.maximum(spread, 1e-4))
    steps = min(_MOST_STEPS, _STEPS_PER_USER * sum(len(file.users) for file in files))
    done = _counting(progress, 0.9, 1, steps)
    matrix, offset = _descend(files, centre.astype(np.float32), stretch.astype(np.float32), steps, rng, done)
    # The file has no offset. Moving the centre does the same, since there are far more statistics than axes.
    shift = np.linalg.lstsq(matrix[used].T.astype(float), offset, rcond=1e-6)[0]
    centre[used] -= shift / stretch[used]
    return stretch[:, None] * matrix @ _directions(rng).T, centre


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
    rng = np.random.default_rng(_SEED)
    prepared, means, counts = _prepared(groups, rng, _counting(progress, 0.6, 0.9, users))
    matrix, centre = _learnt(prepared, counts, rng, progress)
    return Fitted(_encoded(matrix, centre, means, _damping(counts), credit, users), users, left_out)
