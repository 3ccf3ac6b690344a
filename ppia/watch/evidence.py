"""The latest typing, which a verdict rests on. It is in memory only."""

import math

from ppia.decisions.judgement import Purpose
from ppia.rhythm.blocks import Blank, Block, Cause
from ppia.rhythm.model import Model

_BLANKS_TO_NAME = 3


class Window:
    """The latest blocks, typed without a break.

    Keys that are no evidence, such as digits or a game's, come as blanks. Each takes a block's place, so that the
    owner's typing does not go on vouching for whoever presses them.
    """

    def __init__(self) -> None:
        self._slots: list[tuple[float, Block | Blank]] = []
        self._blanks: list[Cause] = []  # since the last block

    def add(self, item: Block | Blank, now: float, model: Model) -> None:
        self._slots = [*self._slots, (now, item)][-model.history_blocks :]
        if isinstance(item, Blank):
            self._blanks = [*self._blanks[-_BLANKS_TO_NAME:], item.cause]
        else:
            self._blanks = []

    def clear(self) -> None:
        self._slots = []

    def blocks(self, since: float = -math.inf) -> list[Block]:
        return [item for at, item in self._slots if at >= since and not isinstance(item, Blank)]

    @property
    def unjudged(self) -> Cause | None:
        """Why the latest keys gave too little to judge, if that has gone on for a while."""
        if len(self._blanks) < _BLANKS_TO_NAME:
            return None
        return max(self._blanks, key=self._blanks.count)


class Evidence:
    def __init__(self) -> None:
        self.window = Window()
        # To spare the owner's attempts, the carrier is not asked again about the sample that it last refused.
        self.refused: dict[Purpose, object] = {}
        self._last_two: list[Block] = []  # Unlike the window, these outlast a break.

    def traits_of(self, block: Block, model: Model) -> list[str]:
        """Take the next block, and return its traits. They also draw on the block before it."""
        self._last_two = [*self._last_two[-1:], block]
        return model.latest(self._last_two)

    def discard(self) -> None:
        self.window.clear()
        self._last_two = []

    def forget(self) -> None:
        self.discard()
        self.refused.clear()

    def fresh_blocks(self, since: float) -> list[Block]:
        if self.window.unjudged:
            return []
        return self.window.blocks(since)
