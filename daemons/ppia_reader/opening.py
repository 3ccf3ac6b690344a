"""Telling what opened a locked screen, without keeping what was typed at it.

logind says only that the screen is open again. A locker in its grace period opens at the first key or the first move of
the pointer. A password is a run of keys, and a fingerprint needs no input at all.
"""

import math
from typing import Literal

_ENTER_KEYS = (28, 96)
_SHORTEST_PASSWORD = 4  # keys, with its Enter
_TOO_MANY_FOR_A_TOUCH = 8  # A locker takes a moment to open, in which a few more keys can come.
_RUN_SECONDS = 1.5  # A longer silence ends a run of keys.
_REACTION_SECONDS = 1.0  # how long a locker may take to appear, or to open
_ATTENTIVE_SECONDS = 60.0  # as long as the watch expects a grace period to last


class OpeningDetector:
    """Make one when the screen is locked."""

    def __init__(self, locked_at: float) -> None:
        self.locked_at = locked_at
        self._last_input = -math.inf
        self._first_key = math.inf  # of those that the locker must have seen
        self._run = 0
        self._ends_with_enter = False

    def needs_every_move(self, now: float) -> bool:
        return now - self.locked_at < _ATTENTIVE_SECONDS

    def note_move(self, now: float) -> None:
        if now - self._last_input > _RUN_SECONDS:
            self._run = 0
        self._last_input = now

    def note_press(self, code: int, now: float) -> None:
        self.note_move(now)
        self._run += 1
        self._ends_with_enter = code in _ENTER_KEYS
        if now - self.locked_at > _REACTION_SECONDS:
            self._first_key = min(self._first_key, now)

    def judge(self, now: float) -> Literal["password", "touch"] | None:
        """What opened the screen just now, or None if the input does not show that."""
        if self._run >= _SHORTEST_PASSWORD and self._ends_with_enter:
            return "password"
        withstood_a_key = now - self._first_key > _REACTION_SECONDS
        if withstood_a_key or self._run >= _TOO_MANY_FOR_A_TOUCH or now - self._last_input > _REACTION_SECONDS:
            return None
        return "touch"
