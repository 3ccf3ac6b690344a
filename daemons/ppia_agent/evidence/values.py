"""Turning a source's lines of text into a feature's values: first each line, and then the counts of all of them."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from ppia.errors import BadInput
from ppia.features.shapes import Shape
from ppia.features.vector import VectorShape, median_reading
from ppia.inputs.documents import json_list, parse_json
from ppia.inputs.numbers import parse_number


def _numbers_in(line: str, length: int) -> Sequence[object]:
    if (listed := json_list(line)) is not None:
        return listed
    if ";" in line:
        return [parse_number(cell, decimal_comma=True) for cell in line.rstrip(";").split(";")]
    # "1,5 2,5" has decimal commas and "1,5,2,5" has none; the vector's length tells which was meant.
    spaced = re.split(r",?\s+", line)
    return spaced if len(spaced) == length else line.rstrip(",").split(",")


def parse_line(shape: Shape, line: str) -> list[str]:
    """What one line adds to the counts, in one spelling. Raises `BadInput`.

    For a vector, a line is one reading, which is counted as a JSON list. Otherwise a JSON list is one value if it can
    be, such as the cell [12, 7]. Failing that, its numbers are a value each.
    """
    if isinstance(shape, VectorShape):
        return [str(shape.reading(_numbers_in(line, shape.length)))]
    listed = json_list(line)
    try:
        return list(shape.checked([line if listed is None else listed]))
    except BadInput:
        if listed is not None and all(isinstance(item, int | float) for item in listed):
            return list(shape.checked(listed))
        raise


def summarise(shape: Shape, counts: Counter[str]) -> list[Any]:
    """A profile or a sample from the counts of what `parse_line` gave: the commonest values, or the median reading."""
    if not isinstance(shape, VectorShape):
        return [value for value, _ in counts.most_common(shape.most_values)]
    readings: list[list[float]] = []
    for line, count in counts.items():
        readings += [parse_json(line, "a reading")] * count
    # Without `low` and `high` the result must be whole levels, which a median may not be.
    return median_reading(readings) if shape.low else list(shape.checked(readings))
