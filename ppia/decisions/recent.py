"""What the watch remembers of recent typing. All of it is in memory only, and none of it is the enrolled profile."""

from collections import deque
from collections.abc import Sequence
from operator import add, sub

from ppia.rhythm.blocks import Blank, Block, Cause
from ppia.rhythm.model import Model, traits_at

REFERENCE_BLOCKS = 40
_YOUTH_ALLOWANCE = 15  # A reference of one block is itself a poor likeness, so this much less is asked against it.
_BLANKS_TO_NAME = 3


class Window:
    """The latest blocks, typed without a break. They are the evidence for a verdict.

    Keys that are no evidence, such as digits or a game's, come as blanks. Each takes a block's place, so that the
    owner's typing does not go on vouching for whoever presses them.
    """

    def __init__(self) -> None:
        self._slots: list[tuple[float, Block | Blank]] = []
        self._blanks: list[Cause] = []  # since the last block

    def add(self, item: Block | Blank, now: float, model: Model) -> None:
        self._slots = [*self._slots, (now, item)][-model.history_blocks :]
        self._blanks = [*self._blanks[-_BLANKS_TO_NAME:], item.cause] if isinstance(item, Blank) else []

    def clear(self) -> None:
        self._slots = []

    def blocks(self, since: float = float("-inf")) -> list[Block]:
        return [item for at, item in self._slots if at >= since and not isinstance(item, Blank)]

    @property
    def unjudged(self) -> Cause | None:
        """Why the latest keys gave too little to judge, if that has gone on for a while."""
        return max(self._blanks, key=self._blanks.count) if len(self._blanks) >= _BLANKS_TO_NAME else None


class Reference:
    """One person's recent typing, and the doubt that it is still that person.

    It keeps the same sum as the carrier does against the profile. Only blocks that leave no doubt join it, so that it
    follows its person through the day, but does not drift towards a stranger.
    """

    def __init__(self, at_least: int, limit: int) -> None:
        self._at_least, self._limit = at_least, limit
        self._places: deque[Sequence[float]] = deque()
        self._sum: Sequence[float] = []
        self.doubt = 0.0

    def __len__(self) -> int:
        return len(self._places)

    @property
    def differs(self) -> bool:
        return self.doubt > self._limit

    def shortfall(self, traits: list[str]) -> float:
        if not self._places:
            return 0.0
        half = len(traits) // 2
        score = len(set(traits[:half]).intersection(traits_at(self._sum)[:half]))
        return self._at_least - _YOUTH_ALLOWANCE / len(self._places) - score

    def hear(self, traits: list[str], place: Sequence[float]) -> float:
        """Returns the block's shortfall."""
        shortfall = self.shortfall(traits)
        # The doubt is capped, so that the person's return is believed after a block or two.
        self.doubt = min(max(0.0, self.doubt + shortfall), 1.5 * self._limit)
        if not self.doubt:
            self.add(place)
        return shortfall

    def add(self, place: Sequence[float]) -> None:
        self._sum = list(map(add, self._sum, place)) if self._places else place
        self._places.append(place)
        if len(self._places) > REFERENCE_BLOCKS:
            self._sum = list(map(sub, self._sum, self._places.popleft()))
