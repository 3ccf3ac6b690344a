"""How close two values are, for a feature of the kind `similarity`. The paper calls this l(x, y).

Closeness is a whole number, the same in both directions, and 0 for all but a few *neighbours* of each value.
"""

import re
from functools import cached_property
from typing import Annotated, Any

from msgspec import Meta, Struct

from ppia.errors import BadInput, missing_extra
from ppia.features.normalise import normalise_text, split_pair
from ppia.inputs.numbers import parse_number, parse_whole

MAX_TABLE_ROWS = 10_000
MAX_CLOSENESS = 100

Closeness = Annotated[int, Meta(ge=1, le=MAX_CLOSENESS)]


class _Similarity(Struct, frozen=True, forbid_unknown_fields=True, tag_field="name"):
    def normalise(self, value: object) -> str:
        raise NotImplementedError

    def neighbours(self, value: str) -> dict[str, int]:
        """Every value that is close to this one, with its closeness."""
        raise NotImplementedError

    def neighbourhoods(self) -> list[list[int]]:
        """Each list of closenesses that `neighbours` can give. The lengths of the padded lists follow from these."""
        raise NotImplementedError

    @property
    def row_count(self) -> int:
        """How many rows of a table travel with the shape."""
        return 0


class Grid(_Similarity, frozen=True, tag="grid"):
    """Square cells such as "12,7". A cell's closeness is 2 to itself, and 1 to the eight around it."""

    def normalise(self, value: object) -> str:
        x, y = split_pair(value, '"12,7"')
        if "," in f"{x}{y}":  # "12,0;13,0" is two cells, not 12.0 and 13.0
            raise BadInput(f'{value!r:.80} is not one cell; write each like "12,7"')
        return f"{parse_whole(x)},{parse_whole(y)}"

    def neighbours(self, value: str) -> dict[str, int]:
        x, y = map(int, value.split(","))
        return {f"{x + dx},{y + dy}": 1 for dx in (-1, 0, 1) for dy in (-1, 0, 1)} | {value: 2}

    def neighbourhoods(self) -> list[list[int]]:
        return [[2] + [1] * 8]


class Radius(_Similarity, frozen=True, tag="radius"):
    """Whole numbers. Closeness falls by 1 with each step apart, and is 1 at `radius` steps."""

    radius: Annotated[int, Meta(ge=0, lt=MAX_CLOSENESS)]

    def normalise(self, value: object) -> str:
        return str(parse_whole(value))

    def neighbours(self, value: str) -> dict[str, int]:
        steps = range(-self.radius, self.radius + 1)
        return {str(int(value) + step): self.radius + 1 - abs(step) for step in steps}

    def neighbourhoods(self) -> list[list[int]]:
        return [list(self.neighbours("0").values())]


class Table(_Similarity, frozen=True, dict=True, tag="table"):
    """Text, with the closeness of each pair listed by the operator. A value's closeness to itself is `same`."""

    rows: Annotated[tuple[tuple[str, str, Closeness], ...], Meta(max_length=MAX_TABLE_ROWS)]
    same: Closeness

    @cached_property
    def _index(self) -> dict[str, dict[str, int]]:
        index: dict[str, dict[str, int]] = {}
        for x, y, closeness in self.rows:
            index.setdefault(x, {x: self.same})[y] = closeness
            index.setdefault(y, {y: self.same})[x] = closeness
        return index

    def normalise(self, value: object) -> str:
        return normalise_text(value)

    def neighbours(self, value: str) -> dict[str, int]:
        return self._index.get(value) or {value: self.same}

    def neighbourhoods(self) -> list[list[int]]:
        return [[self.same], *(list(near.values()) for near in self._index.values())]

    @property
    def row_count(self) -> int:
        return len(self.rows)


def _h3() -> Any:
    try:
        import h3
    except ImportError:
        raise missing_extra("the h3 similarity", "sources") from None
    return h3


class H3(_Similarity, frozen=True, tag="h3"):
    """Places on Earth, as hexagons of the H3 grid. Closeness is 2 for the same hexagon, and 1 for the next."""

    resolution: Annotated[int, Meta(ge=0, le=15)]

    def normalise(self, value: object) -> str:
        h3 = _h3()
        cell = value.strip().lower() if isinstance(value, str) else ""
        if re.fullmatch("[0-9a-f]{15}", cell) and h3.is_valid_cell(cell):
            if h3.get_resolution(cell) < self.resolution:
                raise BadInput(f"the H3 cell {cell} is coarser than the policy's resolution, {self.resolution}")
            return str(h3.cell_to_parent(cell, self.resolution))
        halves = split_pair(value, '"48.858,2.294" (latitude, longitude)')
        latitude, longitude = (parse_number(half, decimal_comma=True) for half in halves)
        if abs(latitude) > 90 or abs(longitude) > 180:
            raise BadInput(f"{value!r:.80} is not on Earth; write latitude first, then longitude, in degrees")
        return str(h3.latlng_to_cell(latitude, longitude, self.resolution))

    def neighbours(self, value: str) -> dict[str, int]:
        return dict.fromkeys(_h3().grid_disk(value, 1), 1) | {value: 2}

    def neighbourhoods(self) -> list[list[int]]:
        return [[2] + [1] * 6]


Similarity = Grid | Radius | Table | H3
