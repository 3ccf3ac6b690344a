"""From counts of raw values to the values of one feature."""

import re
import statistics
from collections import Counter
from contextlib import suppress
from typing import Any, NamedTuple

from ppia.errors import BadInput, printable
from ppia.features.normalise import normalise_text
from ppia.features.shapes import SetShape, Shape, SimilarityShape, VectorShape
from ppia.inputs.documents import parse_json
from ppia.inputs.numbers import parse_number

PREVIEW_SIZE = 20


class Fitted(NamedTuple):
    counts: Counter[str]
    unfit: int  # how many different values the shape refused


def _bracketed(value: str) -> list[object] | None:
    if value.startswith("["):
        with suppress(BadInput):
            return list(parse_json(value, "a value"))
    return None


def _reading(shape: VectorShape, value: str) -> list[float]:
    if (listed := _bracketed(value)) is not None:
        return shape.reading(listed)
    if ";" in value:
        return shape.reading([parse_number(cell, decimal_comma=True) for cell in value.rstrip(";").split(";")])
    # "1,5 2,5" has decimal commas and "1,5,2,5" has none; the vector's length tells which was meant.
    spaced = re.split(r",?\s+", value)
    return shape.reading(spaced if len(spaced) == shape.length else value.rstrip(",").split(","))


def _elements(shape: SetShape | SimilarityShape, value: str) -> list[str]:
    listed = _bracketed(value)
    if listed is None:
        return shape.distinct([value])
    try:
        return shape.distinct([listed])
    except BadInput:
        if all(isinstance(item, int | float) for item in listed):
            return shape.distinct(listed)
        raise


def fit(shape: Shape, counts: Counter[str]) -> Fitted:
    """The counts by normalised value, without the values that the shape ignores or refuses."""
    fitted: Counter[str] = Counter()
    unfit = 0
    for value, count in counts.items():
        try:
            normal = [str(_reading(shape, value))] if isinstance(shape, VectorShape) else _elements(shape, value)
        except BadInput:
            unfit += 1
            continue
        for each in normal:
            fitted[each] += count
    return Fitted(fitted, unfit)


def top(shape: Shape, fitted: Counter[str]) -> list[Any]:
    """The most frequent of the values that `fit` gave, or the median of a vector's readings."""
    if not isinstance(shape, VectorShape):
        return [value for value, _ in fitted.most_common(shape.size)]
    readings: list[list[float]] = []
    for value, count in fitted.items():
        readings += [parse_json(value, "a reading")] * count
    if not shape.low:
        return list(shape.prepare(readings))  # levels are whole, and a median may not be
    return [statistics.median(column) for column in zip(*readings, strict=True)]


def preview(counts: Counter[str]) -> list[str]:
    """The top values before enrolment, when no policy says what they are or how many count."""
    merged: Counter[str] = Counter()
    for value, count in counts.items():
        try:
            merged[normalise_text(value)] += count
        except BadInput:
            merged[printable(value)] += count  # a long vector, perhaps
    return [value for value, _ in merged.most_common() if value][:PREVIEW_SIZE]
