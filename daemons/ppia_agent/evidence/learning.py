"""A learning period, as one piece of plain data: what was asked for, how long it has run, and what it has gathered."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from msgspec import Struct

from ppia.errors import BadInput
from ppia.features.kinds import AnyShape
from ppia.features.sets import SetShape
from ppia.features.shapes import Shape
from ppia.rhythm.blocks import BLOCK_KEYS, Block
from ppia.rhythm.model import Model
from ppia_agent.evidence.values import summarise
from ppia_agent.requests import Enroll
from ppia_agent.sources.base import bounded
from ppia_agent.sources.keyboard import MAX_LEARNING_KEYS


def strongest(traits: list[str], feature: str, shape: Shape) -> list[str]:
    """As many of the ranked traits as the policy takes."""
    if not isinstance(shape, SetShape):
        raise BadInput(f'the source of {feature} is the keyboard, so the policy must give it kind = "set"')
    return [trait for trait in traits if trait not in shape.ignore][: shape.size]


class Learning(Struct):
    shapes: dict[str, AnyShape]  # of the features that are to be learnt
    request: Enroll
    expires_in: float  # the invitation's seconds, counted like `elapsed`
    elapsed: float = 0.0
    tallies: dict[str, dict[str, int]] = {}
    blocks: dict[str, list[Block]] = {}  # Breaks do not empty these.
    observations: dict[str, int] = {}

    def __repr__(self) -> str:
        return "Learning()"

    @property
    def seconds_left(self) -> float:
        return max(0.0, (self.request.learn or 0) - self.elapsed)

    def add_counts(self, feature: str, parsed: Counter[str], *, overlapping: bool) -> None:
        """Tally a poll. Polls of a recorded source overlap, so a value keeps its highest count instead of the sum."""
        tally = Counter(self.tallies.get(feature))
        merged = parsed | tally if overlapping else parsed + tally
        self.observations[feature] = self.observations.get(feature, 0) + merged.total() - tally.total()
        self.tallies[feature] = bounded(merged)

    def add_block(self, feature: str, block: Block) -> None:
        self.blocks[feature] = [*self.blocks.get(feature, ()), block][-MAX_LEARNING_KEYS // BLOCK_KEYS :]
        self.observations[feature] = len(self.blocks[feature]) * BLOCK_KEYS

    def drop(self, feature: str) -> None:
        for gathered in (self.tallies, self.blocks, self.observations):
            gathered.pop(feature, None)

    def counts(self) -> dict[str, int]:
        """How many usable observations each feature has had."""
        return {feature: self.observations.get(feature, 0) for feature in self.shapes}

    def profile(self, shapes: Mapping[str, Shape], model: Model | None = None) -> dict[str, list[Any]]:
        """For the policy now on offer. It may have changed, and counts fit only the shape that they were made for."""
        found = {
            name: summarise(shapes[name], Counter(tally))
            for name, tally in self.tallies.items()
            if tally and shapes.get(name) == self.shapes[name]
        }
        if model:
            typed = self.blocks.keys() & shapes.keys()
            found |= {name: strongest(model.profile(self.blocks[name]), name, shapes[name]) for name in typed}
        return found
