"""Making one profile or sample out of several records, and one guess out of several people's profiles."""

import statistics
import sys
from collections import Counter
from collections.abc import Sequence
from typing import Any

from ppia.features.shapes import Shape, Values
from ppia.features.vector import VectorShape


def parse_record(shape: Shape, raw: Sequence[object]) -> list[Any]:
    """What one record adds to a profile or a sample. `raw` is not empty. Raises `BadInput`."""
    if isinstance(shape, VectorShape):
        return shape.readings(raw)
    return list(map(sys.intern, shape.checked(raw)))  # A million records then share one copy of each value.


def merge_records(shape: Shape, parts: list[Any]) -> Values:
    """The values that follow from all that `parse_record` gave, even if there are too many."""
    if shape.positions and parts:
        # The median of the middle two is that of all, and the shape then has only two readings to check again.
        columns = list(zip(*parts, strict=True))
        middle = [list(map(median, columns)) for median in (statistics.median_low, statistics.median_high)]
        return shape.checked(middle)
    return tuple(value for value, _ in Counter(parts).most_common())


def popularity(profiles: Sequence[Values]) -> list[tuple[str, int]]:
    """Each value with the number of profiles that have it, the most common first."""
    counts = Counter(value for profile in profiles for value in profile)
    return sorted(counts.items(), key=lambda item: (-item[1], item[0]))


def typical(shape: Shape, profiles: Sequence[Values]) -> Values:
    """The best guess at a stranger's values, for someone who knows these other people's."""
    if shape.positions:
        return tuple(map(statistics.median_high, zip(*filter(None, profiles), strict=True)))
    return tuple(value for value, _ in popularity(profiles)[: shape.most_values])
