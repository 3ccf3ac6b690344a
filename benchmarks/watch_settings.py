"""Choosing `watch_at_least` and `watch_doubt` on some users, so that their error rates can be measured on others.

A search through the real watch would take an hour. So the choice rests on a sketch of it: every block is scored, the
doubt adds up as at the carrier, and the blocks after a false lock become a further profile. No reported figure does.
"""

import itertools
from typing import NamedTuple

import numpy as np

from benchmarks.folds import as_vector
from benchmarks.recordings import Embedded
from ppia.decisions.judgement import MOST_PROFILES
from ppia.lab.rhythm.desk import LOCKED_AFTER_SECONDS
from ppia.watch.trust import TRAINING_BLOCKS

CANDIDATES = list(itertools.product(range(54, 67), range(10, 61, 2)))  # of watch_at_least and watch_doubt
_YARDSTICK = (60, 20)  # the settings of release 0.3.0
_MOST_LOSS = 0.015  # of a set's takeovers, against the yardstick
_PRICE_OF_PROFILES = 3


class Sketch(NamedTuple):
    """What one set's users of one fold would meet. The arrays have a count for each candidate."""

    takeovers: int
    locked: np.ndarray
    keystrokes: int
    false_locks: np.ndarray


def _samples(model, steps, size):
    """The blocks, the traits of each as a vector, and whether a locked screen came before each."""
    blocks = []
    vectors = []
    unlocked = []
    latest = []
    for step in steps:
        if isinstance(step.end, Embedded):
            unlocked.append(not latest)
            latest = [*latest[-1:], step.end]
            blocks.append(step.end)
            vectors.append(as_vector(model.latest(latest)[:size], model))
        elif isinstance(step.end, float) and step.end >= LOCKED_AFTER_SECONDS:
            latest = []
    return blocks, np.array(vectors).reshape(len(blocks), 2 * model.directions), unlocked


def _locks_the_stranger(scores, owners_blocks):
    """For each candidate."""
    at_least, limit = np.transpose(CANDIDATES)
    doubt = np.zeros(len(CANDIDATES))
    locked = np.zeros(len(CANDIDATES), bool)
    for number, score in enumerate(scores):
        doubt = np.maximum(0, doubt + at_least - score)
        if number >= owners_blocks:
            locked |= doubt > limit
        doubt[doubt > limit] = 0
    return locked


def _false_locks(model, recording, profile, size):
    """For each candidate."""
    blocks, vectors, unlocked = _samples(model, recording.later, size)
    first_scores = vectors @ profile
    further_scores = {}  # by the block at which the profile's training began
    counts = []
    for at_least, limit in CANDIDATES:
        scores = first_scores.tolist()
        locks = []
        doubt = 0
        number = 0
        while number < len(blocks):
            if unlocked[number]:
                doubt = 0
            doubt = max(0, doubt + at_least - scores[number])
            number += 1
            if doubt > limit:
                locks.append(number)
                if number not in further_scores:
                    traits = model.profile(blocks[number : number + TRAINING_BLOCKS])
                    further_scores[number] = vectors @ as_vector(traits[:size], model) - _PRICE_OF_PROFILES
                further = [further_scores[each] for each in locks[1 - MOST_PROFILES :]]
                scores = np.max([first_scores, *further], axis=0).tolist()
                number += TRAINING_BLOCKS
                doubt = 0
        counts.append(len(locks))
    return np.array(counts)


def sketch(model, recordings, size):
    locked = []
    false_locks = []
    for recording in recordings:
        profile = as_vector(model.profile(recording.learnt)[:size], model)
        false_locks.append(_false_locks(model, recording, profile, size))
        owners_blocks = sum(isinstance(step.end, Embedded) for step in recording.before_takeover)
        for steps in recording.takeovers.values():
            _, vectors, _ = _samples(model, recording.before_takeover + steps, size)
            locked.append(_locks_the_stranger(vectors @ profile, owners_blocks))
    return Sketch(len(locked), sum(locked), sum(each.keystrokes for each in recordings), sum(false_locks))


def choose(sketches):
    """The candidate with the fewest false locks, of those that cost no set too many takeovers. Then the most takeovers.

    `sketches` has a list for each set, with the folds that the choice may look at.
    """
    locked = np.array([sum(fold.locked for fold in each) / sum(fold.takeovers for fold in each) for each in sketches])
    false_locks = sum(fold.false_locks for each in sketches for fold in each)
    worst_loss = (locked[:, [CANDIDATES.index(_YARDSTICK)]] - locked).max(axis=0)
    allowed = np.flatnonzero(worst_loss <= _MOST_LOSS)
    best = min(allowed, key=lambda number: (false_locks[number], -locked[:, number].mean()))
    return CANDIDATES[best]
