"""The kind `vector`, which is the paper's Case C: a fixed number of measurements, such as the timings of a password.

A *reading* is one list of `length` numbers. Each becomes a *level*, a whole number from 0 to `max`. The score is the
L1 distance, the sum of the differences between the profile's levels and the sample's, so lower is better.

To turn a distance into a count of matches, both encodings write a level as a row of `max` steps, of which the first
`level` are reached. Two levels then differ in as many steps as they are apart.
"""

import math
import operator
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from msgspec import Struct

from ppia.errors import BadInput, ProtocolError
from ppia.features.shapes import HashAndPad, Scorer, Shape, Size, Values
from ppia.inputs.numbers import parse_number, parse_whole


class _VectorKeys(Struct, kw_only=True):
    length: Size
    max: Size
    low: Any = None
    high: Any = None


def _bounds(given: Any, length: int) -> tuple[float, ...]:
    """`low` or `high`, which a policy may give once for all positions."""
    if given is None:
        return ()
    return tuple(float(parse_number(bound)) for bound in (given if isinstance(given, list) else [given] * length))


def median_reading(readings: Sequence[Sequence[float]]) -> list[float]:
    return [statistics.median(column) for column in zip(*readings, strict=True)]


class VectorShape(Shape, frozen=True, kw_only=True, tag="vector"):
    """With `low` and `high`, readings are scaled to levels. Without them, they must be levels already.

    `Shape` says what each method is for.
    """

    length: Size
    max: Size
    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()

    Keys = _VectorKeys
    lower_is_better = True
    hashes_and_pads = False

    def __post_init__(self) -> None:
        if (len(self.low), len(self.high)) not in ((0, 0), (self.length, self.length)):
            raise ValueError(f"low and high go together, and each is one number or a list of {self.length}")
        if not all(0 < high - low < math.inf for low, high in zip(self.low, self.high, strict=True)):
            raise ValueError("low must be below high at every position, and both must be finite")

    @classmethod
    def from_keys(cls, keys: _VectorKeys, folder: Path) -> Self:
        low, high = _bounds(keys.low, keys.length), _bounds(keys.high, keys.length)
        return cls(length=keys.length, max=keys.max, low=low, high=high)

    # Values

    @property
    def most_values(self) -> int:
        return self.length

    @property
    def positions(self) -> int:
        return self.length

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

    def readings(self, raw: Sequence[object]) -> list[list[float]]:
        """`raw` is one reading, or a list of them."""
        several = isinstance(raw[0], list | tuple)
        return [self.reading(each) for each in (raw if several else [raw])]

    def checked(self, raw: Sequence[object]) -> Values:
        """Levels from one reading, or from the median of several."""
        if not raw:
            return ()
        vector = median_reading(self.readings(raw))
        if self.low:
            spans = zip(vector, self.low, self.high, strict=True)
            vector = [(min(max(value, low), high) - low) / (high - low) * self.max for value, low, high in spans]
        return tuple(math.floor(value + 0.5) for value in vector)

    # Scores and thresholds

    @property
    def highest_score(self) -> int:
        return self.length * self.max

    def scorer(self, profile: Values) -> Scorer:
        worst = self.worst_score
        return lambda sample: sum(map(abs, map(operator.sub, profile, sample))) if profile and sample else worst

    def fewest_values(self, threshold: int) -> int:
        return 1  # A vector is either whole or absent.

    def threshold_warning(self, threshold: int) -> str | None:
        # A modified device can claim both "reached" and "not reached" for half of the steps, and so match half of any
        # profile.
        if 2 * threshold < self.highest_score:
            return None
        return (
            "is half of length × max or more, so one forged sample passes for every profile; "
            f"use {(self.highest_score - 1) // 2} or less"
        )

    # For `ristretto`, every step is an element that says whether it is reached, so all vectors give equally long lists.

    def slot_counts(self) -> list[int]:
        return [self.highest_score]

    def slots(self, profile: Values) -> list[list[str]]:
        return [self.tags(profile)]

    def tag_count(self) -> int:
        return self.highest_score

    def tags(self, sample: Values) -> list[str]:
        steps = range(1, self.max + 1)
        return [f"{position},{step},{int(step <= level)}" for position, level in enumerate(sample, 1) for step in steps]

    def score_from_slots(self, matches: Sequence[int]) -> int:
        return self.highest_score - matches[0]

    # For `paillier`, as in the paper, the steps are numbered from 1, and only those that are reached are listed.

    def _reached(self, levels: Values) -> list[int]:
        return [position * self.max + step for position, level in enumerate(levels) for step in range(1, level + 1)]

    def root_count(self) -> int:
        return self.highest_score

    def roots(self, profile: Values, hash_and_pad: HashAndPad) -> list[int]:
        # No roots would mean a vector of zeros. An absent one is all padding, which is far from every sample.
        return self._reached(profile) if profile else hash_and_pad([], self.root_count())

    def evaluation_count(self) -> int:
        return self.highest_score

    def evaluations(self, sample: Values, hash_and_pad: HashAndPad) -> list[int]:
        return self._reached(sample)

    def score_from_roots(self, matches: int, roots: int, evaluations: int) -> int:
        if matches > roots:
            raise ProtocolError("there are more matches than enrolled elements", "bad-value")
        return min(roots + evaluations - 2 * matches, self.highest_score)
