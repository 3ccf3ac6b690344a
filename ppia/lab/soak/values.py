"""Invented values for a feature of any kind."""

import itertools
import math
import random
from collections.abc import Iterable, Iterator
from typing import Any

from ppia.features.sets import BaseSetShape, SimilarityShape
from ppia.features.shapes import Shape
from ppia.features.similarity import H3, Grid, Radius, Table
from ppia.features.vector import VectorShape

_DRAWS_FOR_EACH_VALUE = 50


def _draw(shape: BaseSetShape, chance: random.Random, room: int) -> str:
    """One of about `room` values. Where values can be close they lie together, so that strangers come near too."""
    x, y = divmod(chance.randrange(room), math.isqrt(room))
    match shape.similarity if isinstance(shape, SimilarityShape) else None:
        case Grid():
            return f"{x},{y}"
        case H3(resolution=resolution):
            degrees = 20 / math.sqrt(7) ** resolution  # about one hexagon's width
            return f"{(x * degrees + 90) % 180 - 90:.8f},{(y * degrees + 180) % 360 - 180:.8f}"
        case Radius():
            return str(chance.randrange(room))
        case Table(rows=rows) if rows and chance.random() < 0.8:
            return chance.choice(chance.choice(rows)[:2])
    return f"site-{chance.randrange(50 * room)}.example"


def _drawn(shape: BaseSetShape, chance: random.Random) -> Iterator[str]:
    """Normalised values, none of them ignored. There is an end, as a coarse map can have fewer cells than `size`."""
    least_room = max(64, 4 * shape.size)
    for tries in range(_DRAWS_FOR_EACH_VALUE * shape.size + 2 * shape.ignored_count):
        yield from shape.checked([_draw(shape, chance, least_room + tries)])


def _filled(shape: BaseSetShape, candidates: Iterable[str]) -> list[str]:
    """The first `size` different ones. An agent refuses by itself if a sample has too few."""
    values: dict[str, None] = {}
    for value in candidates:
        values[value] = None
        if len(values) == shape.size:
            break
    return list(values)


def _reading(shape: VectorShape, chance: random.Random) -> list[float]:
    if shape.low:
        return [chance.uniform(low, high) for low, high in zip(shape.low, shape.high, strict=True)]
    return [chance.randint(0, shape.max) for _ in range(shape.length)]


def invent(shape: Shape, chance: random.Random) -> list[Any]:
    """A full profile."""
    if isinstance(shape, VectorShape):
        return _reading(shape, chance)
    assert isinstance(shape, BaseSetShape)
    return _filled(shape, _drawn(shape, chance))


def invent_close_together(shape: Shape, chance: random.Random) -> list[Any]:
    """A full profile that scores high against itself, since its values are neighbours where they can be."""
    if not isinstance(shape, SimilarityShape):
        return invent(shape, chance)
    values = list(itertools.islice(_drawn(shape, chance), 1))
    for value in values:  # The list grows meanwhile, outwards from its first value.
        if len(values) >= shape.size:
            break
        near = shape.neighbours(value)
        values += [each for each in shape.checked(sorted(near, key=near.__getitem__)[::-1]) if each not in values]
    return _filled(shape, itertools.chain(values, _drawn(shape, chance)))


def resembling(shape: Shape, profile: list[Any], likeness: float, chance: random.Random) -> list[Any]:
    """A full sample. `likeness` is the chance that each of the profile's values is kept."""
    if isinstance(shape, VectorShape):
        pairs = zip(profile, _reading(shape, chance), strict=True)
        return [own if chance.random() < likeness else other for own, other in pairs]
    assert isinstance(shape, BaseSetShape)
    kept = [value for value in profile if chance.random() < likeness]
    return _filled(shape, itertools.chain(kept, _drawn(shape, chance)))
