"""Typing rhythm. It is not polled: the keyboard reader sends blocks, and `evidence/keyboard.py` takes them."""

import math
from functools import cached_property
from pathlib import Path
from typing import Annotated, ClassVar, Self

from msgspec import Meta
from msgspec.structs import replace

from ppia.errors import BadInput
from ppia.rhythm import PAUSE_SECONDS
from ppia.rhythm.blocks import BLOCK_KEYS
from ppia.rhythm.model import SHIPPED_MODEL, Model, load_model
from ppia_agent.sources.base import Source, absolute
from ppia_reader.messages import SHORTEST_PAUSE, SYSTEM_SOCKET

MAX_LEARNING_KEYS = 100_000
LONGEST_PAUSE = 20 * 86400  # The kernel cannot wait much longer in one call.


class Keyboard(Source, frozen=True, kw_only=True, dict=True, tag="keyboard"):
    socket: str = str(SYSTEM_SOCKET)
    model: str = str(SHIPPED_MODEL)  # for the next enrolment; a device keeps the model that it enrolled with
    pause: float = PAUSE_SECONDS
    fresh: float | None = None  # Older typing earns no verdict. By default it is five pauses.
    enough: Annotated[int, Meta(ge=1, le=MAX_LEARNING_KEYS)] | None = None  # keys to learn from; the model knows best

    duration_keys: ClassVar[tuple[str, ...]] = ("pause", "fresh")

    def resolved(self, feature: str, folder: Path) -> Self:
        if self.pause < SHORTEST_PAUSE:
            raise BadInput('pause is shorter than the time between two keys; try "2m"')
        if self.pause > LONGEST_PAUSE:
            raise BadInput('pause is longer than the limit of 20 days; try "2m"')
        source = replace(self, socket=absolute(self.socket, folder), model=absolute(self.model, folder))
        _ = source.loaded_model  # A model that cannot be read is a mistake in the config.
        return source

    @cached_property
    def loaded_model(self) -> Model:
        return load_model(Path(self.model))

    @property
    def enough_blocks(self) -> int:
        model = self.loaded_model
        return max(model.window_blocks, math.ceil(self.enough / BLOCK_KEYS) if self.enough else model.enough_blocks)
