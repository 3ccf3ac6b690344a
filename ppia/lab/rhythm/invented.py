"""Invented typists, for the demo and the tests. They are no evidence of accuracy: real people vary far more.

A seed fixes a typist's habits: a pace, how long keys are held, and how both differ between parts of the keyboard. The
typist then types random words, with capitals, corrections and pauses for thought.
"""

import math
import random

from ppia.lab.rhythm.keystrokes import Key
from ppia.rhythm.blocks import CLASSES

OWNER = 1
STRANGER = 2

_SPACE, _SHIFT, _BACKSPACE = 6, 7, 8
_CODES = (*CLASSES[:7], (42,), (14,))
# Roughly how English text falls on the three rows of the left hand and of the right.
_LETTER_SHARES = (30, 21, 5, 20, 10, 10)


class Typist:
    def __init__(self, seed: int) -> None:
        self._name = f"invented-{seed}"
        self._random = rng = random.Random(seed)
        hold, gap = rng.gauss(math.log(95), 0.2), rng.gauss(math.log(180), 0.2)
        self._holds = [rng.gauss(hold, 0.13) for _ in _CODES]
        self._gaps = [[rng.gauss(gap, 0.25) for _ in _CODES] for _ in _CODES]
        self._holds[_SHIFT] += 0.9
        self._word: list[int] = []
        self._last = _SPACE
        self._now = 0
        self._free_from: dict[int, int] = {}

    def keys(self, count: int) -> list[Key]:
        """The next keystrokes. Their times go on from those of the last call."""
        return [self._next_key() for _ in range(count)]

    def _next_word(self) -> list[int]:
        rng = self._random
        word = rng.choices(range(_SPACE), _LETTER_SHARES, k=rng.randint(2, 7))
        if rng.random() < 0.12:
            word.insert(rng.randrange(1, len(word)), _BACKSPACE)
        return [_SHIFT] * (rng.random() < 0.12) + word + [_SPACE]

    def _next_key(self) -> Key:
        rng = self._random
        self._word = self._word or self._next_word()
        kind = self._word.pop(0)
        gap = rng.lognormvariate(self._gaps[self._last][kind], 0.35)
        if self._last == _SPACE and rng.random() < 0.15:
            gap += rng.expovariate(1 / 600)
        code = rng.choice(_CODES[kind])
        self._last, self._now = kind, max(self._now + 1000 * round(gap), self._free_from.get(code, 0))
        release = self._now + 1000 * round(rng.lognormvariate(self._holds[kind], 0.18))
        self._free_from[code] = release + 30_000
        return Key(self._name, "1", code, self._now, release)
