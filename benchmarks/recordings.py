"""Typing that is turned into blocks and embedded once, so that many settings of the watch can be tried on it.

Nearly all of a `PlainDesk`'s time goes into making blocks and ranking their traits, and neither depends on a setting.
A `RecordedDesk` drives the same watch and the same judgement with blocks that are made already. It differs in one way:
after a false lock the reader would begin its block anew, and here the owner's next blocks begin a few keys earlier.
"""

import copy
import math
import pickle
from array import array
from typing import NamedTuple

import msgspec
import numpy as np

from ppia.lab.rhythm import keystrokes
from ppia.lab.rhythm.desk import LOCKED_AFTER_SECONDS, UNLOCKING_SECONDS, PlainDesk, silence
from ppia.lab.rhythm.evidence import OWNER_KEYS, SOON_KEYS
from ppia.rhythm import PAUSE_SECONDS
from ppia.rhythm.blocks import FAMILIES, FLUENT_PAIRS, STATISTICS, Blank, Block, BlockMaker
from ppia.rhythm.model import Model, ModelFile

_TAKEOVERS_IN_A_FOLD = 500  # of one set; in a large one, each owner meets fewer strangers


class Embedded:
    """Stands in for a block. It has only what a `QuickModel` reads."""

    def __init__(self, along, fluent_pairs):
        self.along = along
        self.counts = {FLUENT_PAIRS: fluent_pairs}

    def __deepcopy__(self, memo):
        return self


class _Traits(list):
    """Nothing changes a list of traits, so the copies of a desk share them."""

    def __deepcopy__(self, memo):
        return self


class QuickModel(Model):
    """The model's arithmetic in numpy, for blocks that went through `embedded`. Embeddings add up."""

    def __init__(self, model):
        super().__init__(model.data)
        file = msgspec.json.decode(model.data, type=ModelFile)
        self._matrix = np.frombuffer(file.weights, np.uint8).reshape(STATISTICS, -1) - 128.0
        self._arrays = [np.array(each) for each in (file.means, file.damping, file.centre, file.scales)]
        self._names = np.array([f"t{number}" for number in range(2 * self.directions)], object)
        self._sizes = np.array(FAMILIES)
        self._starts = np.cumsum(FAMILIES) - self._sizes

    def embedded(self, block):
        if isinstance(block, Blank):
            return block
        means, damping, centre, scales = self._arrays
        counts = np.array(block.counts, float)
        excess = np.array(block.sums) - counts * means
        shared = np.add.reduceat(excess, self._starts) / (np.add.reduceat(counts, self._starts) + 1)
        shared = np.repeat(shared * (self._sizes > 1), self._sizes)
        point = ((excess - counts * shared) / (counts + damping) - centre) * scales
        return Embedded((point @ self._matrix).astype(np.float32), block.counts[FLUENT_PAIRS])

    def embed(self, block):
        return array("d", block.along.astype(float).tobytes())

    def _ranked(self, blocks, shares):
        if not blocks:
            return []
        along = np.array(shares) @ np.array([block.along for block in blocks])
        ranking = np.argsort(-np.abs(along))
        return _Traits(self._names[2 * ranking + (along[ranking] < 0)].tolist())


class Step(NamedTuple):
    """Some typing, which ends with a block, a blank, or a pause of so many seconds."""

    keystrokes: int  # so far
    seconds: float  # of typing since the step before
    end: Embedded | Blank | float


class Recording(NamedTuple):
    """One user's typing, under a model that never saw it."""

    user: str
    learnt: list[Embedded]
    later: list[Step]
    keystrokes: int  # in the later typing
    before_takeover: list[Step]
    takeovers: dict[str, list[Step]]  # by stranger; the first block also holds the owner's last keys
    first_keys: dict[str, list[keystrokes.Key]]  # of the later typing, for each user of the fold


class _Recorder:
    """Makes the blocks that a `PlainDesk` would, if its watch never locked."""

    def __init__(self):
        self._maker = BlockMaker()
        self._last_event = 0

    def steps(self, model, keys, *, without_a_pause=False):
        steps = []
        pressed = 0
        seconds = 0.0
        for event in keystrokes.events(keys, self._last_event):
            self._last_event = event.microseconds
            if not event.down:
                self._maker.release(event.code, event.microseconds)
                continue
            pressed += 1
            wait = silence(keys[pressed - 2], keys[pressed - 1]) if pressed > 1 else 0
            if wait <= PAUSE_SECONDS:
                seconds += max(wait, 0)
            elif not without_a_pause:
                steps.append(Step(pressed, seconds, float(wait)))
                seconds = 0.0
                if wait >= LOCKED_AFTER_SECONDS:
                    self._maker = BlockMaker()
                else:
                    self._maker.interrupt()
            for block in self._maker.press(event.code, event.microseconds):
                steps.append(Step(pressed, seconds, model.embedded(block)))
                seconds = 0.0
        return steps


def _record(model, users):
    recordings = []
    first_keys = {}
    recorders = {}
    for user, (learning, later) in users.items():
        learnt = [model.embedded(block) for block in keystrokes.blocks_of(learning)]
        steps = _Recorder().steps(model, later)
        if min(len(learnt), sum(isinstance(step.end, Embedded) for step in steps)) < model.window_blocks:
            continue
        recorders[user] = _Recorder()
        before = recorders[user].steps(model, later[:OWNER_KEYS], without_a_pause=True)
        first_keys[user] = later[:SOON_KEYS]
        recordings.append(Recording(user, learnt, steps, len(later), before, {}, first_keys))

    strangers = min(len(recordings) - 1, _TAKEOVERS_IN_A_FOLD // len(recordings))
    for number, owner in enumerate(recordings):
        frozen = pickle.dumps(recorders[owner.user])
        for step in range(1, strangers + 1):
            stranger = recordings[(number + step) % len(recordings)].user
            owner.takeovers[stranger] = pickle.loads(frozen).steps(model, first_keys[stranger], without_a_pause=True)
    return recordings


def recordings_of(folds, name, folder):
    """For each fold, its `QuickModel` and the recordings of one set's unseen users. They are kept in `folder`."""
    models = [QuickModel(fold.model) for fold in folds]
    path = folder and folder / f"recordings-{name}.pickle"
    if path and path.exists():
        return list(zip(models, pickle.loads(path.read_bytes()), strict=True))
    recordings = [_record(model, fold.unseen[name]) for model, fold in zip(models, folds, strict=True)]
    if path:
        path.write_bytes(pickle.dumps(recordings))
    return list(zip(models, recordings, strict=True))


class RecordedDesk(PlainDesk):
    def copy(self):
        unchanging = (self._model, self._policy, self._shape, self._maker, *self.profiles)
        return copy.deepcopy(self, {id(each): each for each in unchanging})

    def lock_and_open(self):
        """The owner locks the screen, and gives the password."""
        self._lock_and_open(UNLOCKING_SECONDS)

    def play(self, steps, lock_every=math.inf):
        """Each check that these steps bring. The owner's own locks come at the end of the step that they fall in."""
        next_lock = lock_every
        for step in steps:
            self._now += step.seconds
            if isinstance(step.end, float):
                self._wait(step.end, without_a_pause=False)
            elif check := self._take(step.end, step.keystrokes):
                yield check
            if step.keystrokes >= next_lock:
                self.lock_and_open()
                next_lock += lock_every

    def _take(self, block, pressed):
        if isinstance(block, Block):
            block = self._model.embedded(block)
        return super()._take(block, pressed)


class Locks(NamedTuple):
    """What the watch did at one owner's desk."""

    keystrokes: int
    false_locks: list[int]  # the owner's keystrokes until each
    takeovers: dict[str, float]  # each stranger's keystrokes until the lock, or infinity


def _takeovers(enrolled, recording):
    """Each stranger, and the checks that his typing brings."""
    desk = enrolled.copy()
    if not any(check.locked for check in desk.play(recording.before_takeover)):
        return {stranger: desk.copy().play(steps) for stranger, steps in recording.takeovers.items()}
    # A false lock has moved the blocks' ends, which would show in all of this owner's takeovers. So type them anew.
    keys = recording.first_keys
    desk = PlainDesk.copy(enrolled)
    list(desk.type(keys[recording.user][:OWNER_KEYS], without_a_pause=True))
    return {each: PlainDesk.copy(desk).type(keys[each], without_a_pause=True) for each in recording.takeovers}


def locks_of(model, policy, recording, *, offline=False, lock_every=math.inf):
    """With `lock_every`, the owner locks the screen before the later typing, and after each so many keystrokes."""
    enrolled = RecordedDesk(model, policy, recording.learnt, offline=offline)
    if lock_every < math.inf:
        enrolled.lock_and_open()
    false_locks = [check.keystrokes for check in enrolled.copy().play(recording.later, lock_every) if check.locked]
    takeovers = {
        stranger: next((check.keystrokes for check in checks if check.locked), math.inf)
        for stranger, checks in _takeovers(enrolled, recording).items()
    }
    return Locks(recording.keystrokes, false_locks, takeovers)
