"""Comparing a block with one person's recent typing. A reference is in memory only, and is no enrolled profile."""

import math
from collections import deque
from collections.abc import Sequence
from operator import add, sub

from ppia.rhythm.model import Model, traits_at

REFERENCE_BLOCKS = 40
_YOUTH_BLOCKS = 16  # A shorter reference is itself a poor likeness, so less is asked against it: 15 less at one block.
_FOUNDING_BLOCKS = 4  # These join at once.

Embedding = Sequence[float]


class Reference:
    """One person's recent typing, and the doubt that it is still that person.

    The doubt is the same CUSUM statistic as the carrier keeps against the profile. Only blocks that leave no doubt
    join the reference, so that it follows its person through the day. Each first waits for the next to leave none
    either: the block in which a stranger takes over is partly his, and would pull a short reference towards him. It can
    still drift onto a similar stranger, unless it stops growing at `fixed_at` blocks.
    """

    def __init__(self, model: Model, fixed_at: float = math.inf) -> None:
        self.doubt = 0.0
        self._fixed_at = fixed_at
        self._at_least = model.alike_at_least
        self._limit = model.alike_doubt
        self._embeddings: deque[Embedding] = deque()
        self._sum: Embedding = []
        self._waiting: Embedding | None = None

    def __len__(self) -> int:
        return len(self._embeddings)

    @property
    def differs(self) -> bool:
        return self.doubt > self._limit

    def shortfall(self, traits: list[str]) -> float:
        if not self._embeddings:
            return 0.0
        half = len(traits) // 2
        score = len(set(traits[:half]).intersection(traits_at(self._sum)[:half]))
        allowance = max(0.0, _YOUTH_BLOCKS / len(self._embeddings) - 1)
        return self._at_least - allowance - score

    def observe(self, traits: list[str], embedding: Embedding) -> float:
        """Add the block's shortfall to the doubt, and return that shortfall."""
        shortfall = self.shortfall(traits)
        # The doubt is capped, so that the person's return is believed after a block or two.
        self.doubt = min(max(0.0, self.doubt + shortfall), 1.5 * self._limit)
        if self.doubt or len(self) >= self._fixed_at:
            self._waiting = None
        elif len(self) < _FOUNDING_BLOCKS:
            self.add(embedding)
        else:
            if self._waiting is not None:
                self.add(self._waiting)
            self._waiting = embedding
        return shortfall

    def add(self, embedding: Embedding) -> None:
        if self._embeddings:
            self._sum = list(map(add, self._sum, embedding))
        else:
            self._sum = embedding
        self._embeddings.append(embedding)
        if len(self._embeddings) > REFERENCE_BLOCKS:
            self._sum = list(map(sub, self._sum, self._embeddings.popleft()))
