"""The kinds `set` and `similarity`, which are the paper's Cases A and B.

Both compare two sets of strings. A `set` scores 1 for each value that is on both sides. A `similarity` also gives
credit for values that are merely close, such as neighbouring map cells: the *closeness* of two values, which the paper
calls l(x, y), comes from `similarity.py`. A `set` is the case in which a value is close only to itself, so the two
share nearly all of their code.
"""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import msgspec
from msgspec import Meta, Struct

from ppia.errors import BadInput
from ppia.features.normalise import normalise_text
from ppia.features.shapes import HashAndPad, Scorer, Shape, Size, Values
from ppia.features.similarity import H3, Closeness, Grid, Radius, Similarity
from ppia.inputs.schema import convert

MAX_IGNORED = 10_000

_SIMILARITY_OF_KEY = {"radius": "radius", "resolution": "h3", "table": "table", "same": "table"}


class _SetKeys(Struct, kw_only=True):
    size: Size
    ignore: list[Any] = []


class BaseSetShape(Shape, frozen=True, kw_only=True):
    """Up to `size` different strings, none of which is in `ignore`. `Shape` says what each method is for."""

    size: Size
    ignore: Annotated[tuple[str, ...], Meta(max_length=MAX_IGNORED)] = ()

    def normalise(self, value: object) -> str:
        return normalise_text(value)

    def neighbours(self, value: str) -> dict[str, int]:
        """Every value that is close to this one, with its closeness."""
        return {value: 1}

    def neighbourhoods(self) -> list[list[int]]:
        """Each list of closenesses that `neighbours` can give. The lengths of the padded lists follow from these."""
        return [[1]]

    def weights(self, values: Values) -> Counter[str]:
        """What each value on the other side would score against these: the sum of its closeness to each of them."""
        weights: Counter[str] = Counter()
        for value in values:
            weights.update(self.neighbours(value))
        return weights

    def ignoring(self, raw: Sequence[object]) -> Self:
        """This shape, with `raw` as its `ignore` list."""
        ignore = sorted(self.checked(raw))
        if len(ignore) > MAX_IGNORED:
            raise BadInput(f"ignore has {len(ignore)} values, past the limit of {MAX_IGNORED}; keep the most common")
        # Unlike a constructor, `convert` checks the ranges of the fields, as the device will.
        return msgspec.convert(msgspec.to_builtins(self) | {"ignore": ignore}, type(self))

    @property
    def ignored_count(self) -> int:
        return len(self.ignore)

    # Values

    @cached_property
    def _ignored(self) -> frozenset[str]:
        return frozenset(self.ignore) | {""}

    @property
    def most_values(self) -> int:
        return self.size

    def checked(self, raw: Sequence[object]) -> Values:
        """Normalised values in their order, without repeats, blanks and ignored ones."""
        given = (value for value in raw if value is not None and (not isinstance(value, str) or value.strip()))
        return tuple(value for value in dict.fromkeys(map(self.normalise, given)) if value not in self._ignored)

    def trim(self, values: Values) -> Values:
        return tuple(value for value in values if value not in self._ignored)[: self.size]

    # Scores and thresholds

    @cached_property
    def highest_score(self) -> int:
        return self.size * self.highest_weight

    def scorer(self, profile: Values) -> Scorer:
        weight_of: Callable[[str, int], int] = self.weights(profile).get
        zeros = itertools.repeat(0)
        return lambda sample: sum(map(weight_of, sample, zeros))

    def fewest_values(self, threshold: int) -> int:
        return math.ceil(threshold / self.highest_weight)

    # For `ristretto`, each value that is close to the profile gets a slot in the list of its weight.

    @cached_property
    def highest_weight(self) -> int:
        """A value scores most when the profile is made of its `size` closest neighbours."""
        return max(sum(sorted(near)[-self.size :]) for near in self.neighbourhoods())

    def slot_counts(self) -> list[int]:
        """A list can hold no more values than are close to a profile, and no more weight than a profile gives out."""
        neighbourhoods = self.neighbourhoods()
        reach, mass = max(map(len, neighbourhoods)), max(map(sum, neighbourhoods))
        return [min(self.size * reach, self.size * mass // weight) for weight in range(1, self.highest_weight + 1)]

    def slots(self, profile: Values) -> list[list[str]]:
        lists: list[list[str]] = [[] for _ in range(self.highest_weight)]
        for element, weight in self.weights(profile).items():
            lists[weight - 1].append(element)
        return lists

    def tag_count(self) -> int:
        return self.size

    def tags(self, sample: Values) -> list[str]:
        return list(sample)

    def score_from_slots(self, matches: Sequence[int]) -> int:
        return sum(weight * count for weight, count in enumerate(matches, 1))

    # For `paillier`, as in the paper, each value that is close to the sample is evaluated as many times as it weighs.

    def root_count(self) -> int:
        return self.size

    def roots(self, profile: Values, hash_and_pad: HashAndPad) -> list[int]:
        return hash_and_pad(profile, self.root_count())

    def evaluation_count(self) -> int:
        return self.size * max(map(sum, self.neighbourhoods()))

    def evaluations(self, sample: Values, hash_and_pad: HashAndPad) -> list[int]:
        return hash_and_pad(list(self.weights(sample).elements()), self.evaluation_count())

    def score_from_roots(self, matches: int, roots: int, evaluations: int) -> int:
        return matches


class SetShape(BaseSetShape, frozen=True, kw_only=True, tag="set"):
    """The score is the number of values that are in both the profile and the sample."""

    Keys = _SetKeys

    @classmethod
    def from_keys(cls, keys: _SetKeys, folder: Path) -> Self:
        return cls(size=keys.size).ignoring(keys.ignore)


class _SimilarityKeys(_SetKeys, kw_only=True):
    similarity: Literal["grid", "radius", "table", "h3"]
    radius: int | None = None
    resolution: int | None = None
    table: str | list[list[Any]] | None = None
    same: Closeness | None = None


def _similarity(keys: _SimilarityKeys, folder: Path) -> Similarity:
    for key, owner in _SIMILARITY_OF_KEY.items():
        if getattr(keys, key) is not None and keys.similarity != owner:
            raise BadInput(f'{key} goes with similarity = "{owner}"')
    match keys.similarity:
        case "grid":
            return Grid()
        case "h3":
            return convert({"resolution": 9 if keys.resolution is None else keys.resolution}, H3, "h3")
        case "radius" if keys.radius is not None:
            return convert({"radius": keys.radius}, Radius, "radius")
        case "table" if keys.table is not None:
            # Only a table needs the code that reads CSV files.
            from ppia.features.table_file import load_table

            return load_table(folder / keys.table if isinstance(keys.table, str) else keys.table, keys.same)
    raise BadInput(f'similarity = "{keys.similarity}" also needs the key {keys.similarity}')


class SimilarityShape(BaseSetShape, frozen=True, kw_only=True, tag="similarity"):
    """The score is the sum of the closeness of every value in the profile to every value in the sample."""

    similarity: Similarity

    Keys = _SimilarityKeys

    @classmethod
    def from_keys(cls, keys: _SimilarityKeys, folder: Path) -> Self:
        return cls(size=keys.size, similarity=_similarity(keys, folder)).ignoring(keys.ignore)

    @property
    def table_row_count(self) -> int:
        return self.similarity.row_count

    def normalise(self, value: object) -> str:
        return self.similarity.normalise(value)

    def neighbours(self, value: str) -> dict[str, int]:
        return self.similarity.neighbours(value)

    def neighbourhoods(self) -> list[list[int]]:
        return self.similarity.neighbourhoods()
