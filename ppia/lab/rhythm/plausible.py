"""Telling a keystroke file in another system's key codes or unit of time, which would read well and mean nothing.

Any number is some evdev key, and any time some number of milliseconds. But writing is mostly letters and spaces, and a
key is down for about a tenth of a second.
"""

import statistics
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import pairwise

ENOUGH_KEYS = 2000
_FEWEST_FOR_CODES, _FEWEST_FOR_TIMES = 100, 20
_EVDEV_SPACE, _EVDEV_LETTERS = 57, (*range(16, 26), *range(30, 39), *range(44, 51))
# For each system, its space bar, its letters, and the way from there to evdev.
_OTHER_CODES: dict[str, tuple[int, Collection[int], str]] = {
    "X11's key codes": (_EVDEV_SPACE + 8, [code + 8 for code in _EVDEV_LETTERS], "subtract 8 from each"),
    "JavaScript's or Windows' key codes": (32, range(65, 91), "convert them"),
    "the codes of characters": (32, range(97, 123), "convert them"),
    "USB's usage ids": (44, range(4, 30), "convert them"),
    "macOS's key codes": (49, (*range(10), *range(11, 18), 31, 32, 34, 35, 37, 38, 40, 45, 46), "convert them"),
}


def _wrong_codes(codes: Sequence[int]) -> str | None:
    counts = Counter(codes)

    def share(*of: int) -> float:
        return sum(counts[code] for code in of) / len(codes)

    if len(codes) < _FEWEST_FOR_CODES or len(counts) < 12:  # A game on a few keys can look like anything.
        return None
    to_beat = max(0.6, share(_EVDEV_SPACE, *_EVDEV_LETTERS) + 0.25)
    fits = {name: share(space, *letters) for name, (space, letters, _) in _OTHER_CODES.items() if share(space) >= 0.08}
    if not fits or fits[name := max(fits, key=fits.__getitem__)] < to_beat:
        return None
    return f"the keys look like {name}; {_OTHER_CODES[name][2]}, to get evdev codes, in which A is 30 and Space is 57"


def _wrong_unit(presses: Sequence[int], releases: Sequence[int]) -> str | None:
    if len(presses) < _FEWEST_FOR_TIMES:
        return None
    hold = statistics.median(up - down for down, up in zip(presses, releases, strict=True)) / 1000
    gap = statistics.median(abs(later - earlier) for earlier, later in pairwise(presses)) / 1000
    if hold > 5000:
        return f"a key is usually down for {hold:,.0f} ms, so the times look like microseconds; write milliseconds"
    if gap < 2 and hold < 2:
        return (
            f"keys usually come {gap:g} ms apart, so the times look like seconds, or have a point between their "
            "thousands; write plain milliseconds"
        )
    return None


def misreading(codes: Sequence[int], presses: Sequence[int], releases: Sequence[int]) -> str | None:
    """What is wrong with one person's keys, whose times were read as microseconds, and how to mend it."""
    return _wrong_codes(codes) or _wrong_unit(presses, releases)
