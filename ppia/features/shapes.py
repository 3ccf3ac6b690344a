"""A feature's shape: all that a device pins at enrolment, and the plaintext score that it defines."""

import itertools
import math
import operator
import statistics
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Annotated, Any

from msgspec import Meta, Struct

from ppia.errors import BadInput
from ppia.features.normalise import normalise_text
from ppia.features.similarity import Similarity
from ppia.inputs.numbers import parse_number, parse_whole

MAX_SIZE = 4096
MAX_IGNORED = 10_000

Size = Annotated[int, Meta(ge=1, le=MAX_SIZE)]

# Checked values of one feature: normalised strings, or a vector's levels. Empty when the feature has none.
Values = tuple[Any, ...]
Scorer = Callable[[Values], int]


class _Shape(Struct, frozen=True, forbid_unknown_fields=True, kw_only=True, dict=True, tag_field="kind"):
    pass


class _Elements(_Shape, frozen=True, kw_only=True):
    size: Size
    ignore: Annotated[tuple[str, ...], Meta(max_length=MAX_IGNORED)] = ()

    @cached_property
    def _ignored(self) -> frozenset[str]:
        return frozenset(self.ignore) | {""}

    def normalise(self, value: object) -> str:
        return normalise_text(value)

    def distinct(self, raw: Sequence[object]) -> list[str]:
        """Normalised values in their order, without repeats, blanks and ignored ones."""
        given = (value for value in raw if value is not None and (not isinstance(value, str) or value.strip()))
        return [value for value in dict.fromkeys(map(self.normalise, given)) if value not in self._ignored]

    def prepare(self, raw: Sequence[object]) -> Values:
        return tuple(self.distinct(raw)[: self.size])

    def neighbours(self, value: str) -> dict[str, int]:
        return {value: 1}

    def neighbourhoods(self) -> list[list[int]]:
        return [[1]]

    def weights(self, values: Values) -> Counter[str]:
        """w_z = Σ_x l(x, z), for every z where it is positive."""
        weights: Counter[str] = Counter()
        for value in values:
            weights.update(self.neighbours(value))
        return weights

    @cached_property
    def highest_score(self) -> int:
        """An upper bound: each of `size` values with its closest `size` neighbours."""
        return self.size * self.highest_weight

    @cached_property
    def highest_weight(self) -> int:
        return max(sum(sorted(near)[-self.size :]) for near in self.neighbourhoods())

    def scorer(self, profile: Values) -> Scorer:
        weight_of: Callable[[str, int], int] = self.weights(profile).get
        zeros = itertools.repeat(0)
        return lambda sample: sum(map(weight_of, sample, zeros))


class SetShape(_Elements, frozen=True, kw_only=True, tag="set"):
    """Case A: the score is the size of the intersection."""


class SimilarityShape(_Elements, frozen=True, kw_only=True, tag="similarity"):
    """Case B: the score is Σ_x Σ_y l(x, y)."""

    similarity: Similarity

    def normalise(self, value: object) -> str:
        return self.similarity.normalise(value)

    def neighbours(self, value: str) -> dict[str, int]:
        return self.similarity.neighbours(value)

    def neighbourhoods(self) -> list[list[int]]:
        return self.similarity.neighbourhoods()


class VectorShape(_Shape, frozen=True, kw_only=True, tag="vector"):
    """Case C: the score is the L1 distance. Without a vector on either side it is the highest possible."""

    length: Size
    max: Size
    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if (len(self.low), len(self.high)) not in ((0, 0), (self.length, self.length)):
            raise ValueError(f"low and high go together, and each is one number or a list of {self.length}")
        if not all(0 < high - low < math.inf for low, high in zip(self.low, self.high, strict=True)):
            raise ValueError("low must be below high at every position, and both must be finite")

    @property
    def highest_score(self) -> int:
        return self.length * self.max

    def reading(self, raw: object) -> list[float]:
        """One checked reading, before scaling."""
        if not isinstance(raw, list | tuple) or len(raw) != self.length:
            found = len(raw) if isinstance(raw, list | tuple) else "a single value"
            raise BadInput(f"expected {self.length} numbers, found {found}")
        if self.low:
            return [parse_number(value) for value in raw]
        levels = [parse_whole(value) for value in raw]
        for position, level in enumerate(levels, 1):
            if not 0 <= level <= self.max:
                raise BadInput(
                    f"{level} at position {position} is outside 0..{self.max}; "
                    "to send raw readings, give the feature low and high in the policy"
                )
        return list(levels)

    def prepare(self, raw: Sequence[object]) -> Values:
        """Levels from one reading, or from the median of several."""
        if not raw:
            return ()
        if isinstance(raw[0], list | tuple):
            vector = [statistics.median(column) for column in zip(*map(self.reading, raw), strict=True)]
        else:
            vector = self.reading(raw)
        if self.low:
            spans = zip(vector, self.low, self.high, strict=True)
            vector = [(min(max(value, low), high) - low) / (high - low) * self.max for value, low, high in spans]
        return tuple(math.floor(value + 0.5) for value in vector)

    def scorer(self, profile: Values) -> Scorer:
        worst = self.highest_score
        return lambda sample: sum(map(abs, map(operator.sub, profile, sample))) if profile and sample else worst


Shape = SetShape | SimilarityShape | VectorShape


def dissimilarity(shape: Shape, score: int) -> float:
    """The paper's measure: the distance itself in Case C, otherwise 1/score."""
    if isinstance(shape, VectorShape):
        return score
    return 1 / score if score else math.inf
