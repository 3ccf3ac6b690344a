"""Counts of values in bounded memory."""

from collections import Counter

MAX_TALLY_BYTES = 1_500_000
_ENTRY_BYTES = 120  # a string's header and its slot in a dict


def footprint(counts: Counter[str]) -> int:
    return sum(map(len, counts)) + _ENTRY_BYTES * len(counts)


def bounded(counts: Counter[str]) -> Counter[str]:
    """The counts without their rarest values, if they are too large. Of equal counts the earlier stays."""
    if footprint(counts) <= MAX_TALLY_BYTES:
        return counts
    kept: Counter[str] = Counter()
    room = MAX_TALLY_BYTES
    for value, count in counts.most_common():
        if (size := len(value) + _ENTRY_BYTES) <= room:
            kept[value] = count
            room -= size
    return kept
