"""A *feed* is one source at work. Typed or polled, this is all that the rest of the agent knows of it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import Any, ClassVar

import trio
from msgspec import Struct

from ppia.decisions.judgement import Purpose
from ppia.errors import Unavailable
from ppia.features.shapes import Shape, Values
from ppia_agent.evidence.learning import Learning
from ppia_agent.sources.base import Source


class NotAsked(Unavailable):
    """The answer would be no, so no attempt was spent on it. The code is the `reason` that the caller sees."""


class SourceHealth(Struct, frozen=True):
    """One source's line in `ppia status`."""

    feature: str
    kind: str
    ok: bool
    detail: str
    values: int


class Feed(ABC):
    has_history: ClassVar[bool] = False
    always_learns: ClassVar[bool] = False  # whether enrolling starts a learning period without being asked to

    def __init__(self, feature: str, source: Source) -> None:
        self.feature = feature
        self.source = source
        self.learning: Learning | None = None  # what it adds its observations to
        self.running = trio.CancelScope()

    @abstractmethod
    async def run(self) -> None:
        """Observe, until cancelled."""

    @abstractmethod
    async def values(self, shape: Shape | None, spelling: int) -> list[Any]:
        """The values as of now, most important first, or none if the source is broken. Without a shape, a preview."""

    @abstractmethod
    def health(self) -> SourceHealth: ...

    @property
    def was_too_slow(self) -> bool:
        """Whether the latest sample got nothing from this source because it was still being read."""
        return False

    def adopt(self, source: Source) -> bool:
        """Take these settings on, if what was observed so far still holds under them."""
        return source == self.source

    async def history(self, shape: Shape, threshold: int | None) -> list[Any]:
        """A profile from the source's own past, if it `has_history`. Today's sample should reach the `threshold`."""
        return []

    def learn(self, learning: Learning | None) -> None:
        self.learning = learning

    def keys_left(self, learning: Learning) -> int:
        """How much the person must still type, before this source has seen enough."""
        return 0

    # Evidence that is about the present moment has a say in each verdict that rests on it.

    def vouching(self) -> AbstractAsyncContextManager[None]:
        """Held from before the sample is taken until the decision has been handled."""
        return nullcontext()

    def refusal(self, purpose: Purpose, sample: Mapping[str, Values]) -> NotAsked | None:
        """Why the carrier should not be asked about this sample."""
        return None

    def handle_decision(self, purpose: Purpose, sample: Mapping[str, Values], decision: str) -> NotAsked | None:
        """Take note of the carrier's decision. Returns why an accept must not be passed on, if so."""
        return None
