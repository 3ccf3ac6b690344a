"""From keystrokes to blocks, the sums and counts that are all that leaves the keyboard reader.

`strokes` tells which keystrokes are a person's text. Each of those has a *hold*. Its *gap* is the time since the press
before it, and its *flight* is the gap less the previous key's hold, which is negative when the two overlap. These
timings are added to the open block, under the class of the key or of the pair of keys.

A block leaves after BLOCK_KEYS text keys. Two rules keep single timings in: a statistic with one observation stays
behind for a later block, and so does the fraction of every sum. What leaves is whole steps of a coarse scale. Of all
other keys, only a `Blank` leaves now and then.
"""

import itertools
import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from ppia.rhythm.strokes import BACKSPACE, OTHER, SHIFT, SPACE, Sieve, Stroke
from ppia.rhythm.strokes import CLASSES as CLASSES
from ppia.rhythm.strokes import Cause as Cause

# Models and stored profiles depend on the meaning of every statistic. Any change here needs a new version.
STATISTICS_VERSION = 1
BLOCK_KEYS = 60
FLUENT_GAP = 400  # in milliseconds. A longer gap shows reading or thinking more than it shows the fingers.
_HAND_OF_CLASS = (0, 0, 0, 1, 1, 1, 2)
_FIRST_BLANK, _NEXT_BLANK = 70, 45  # how many keys that are no evidence make a blank
CAUSES: dict[Cause, str] = {
    "machine-timing": "a KVM, a remote console or a remapper sets the keys' timing",
    "machine-pace": "the keys come at a machine's pace",
    "not-text": "the keys are not text, but digits, shortcuts, moves in an editor or a game",
    "too-slow": "the keys come too far apart to have a rhythm",
    "long-holds": "the keys are held down, and not typed",
}

# A scale is a list of marks. A timing counts as its place among them: 0 up to the first mark, 1 at the second, and so
# on, with fractions in between. Sharp limits would pick up the tick of a keyboard's timer, and long pauses would drown
# a plain mean.
Scale = tuple[int, ...]
_HOLD: Scale = (30, 55, 85, 125, 180, 250)
_GAP: Scale = (40, 75, 105, 140, 190, 270, 400)
_FLIGHT: Scale = (-80, -45, -15, 15, 50, 100, 170)


def _steps(*marks: int) -> tuple[Scale, ...]:
    """A scale for each step between the marks. Together they show how timings are spread, not only their mean."""
    return tuple(itertools.pairwise(marks))


# Each measure has a number of cells (classes, pairs of hands or pairs of classes), and one statistic for every cell on
# each of its scales. The statistics of one measure on one scale are a *family*.
_MEASURES: dict[str, tuple[int, tuple[Scale, ...]]] = {
    "fluent gap": (1, (_GAP,)),
    "flight": (1, _steps(*_FLIGHT)),
    "hold": (1, (_HOLD,)),
    "hold by class": (7, _steps(45, 85, 125, 180)),
    "gap by hands": (9, _steps(*_GAP)),
    "flight by hands": (9, _steps(*_FLIGHT)),
    "second hold by hands": (9, _steps(45, 85, 125, 180)),
    "first hold by hands": (9, _steps(45, 85, 125, 180)),
    "flight by classes": (49, _steps(-70, -10, 45, 140)),
    "first hold by classes": (49, (_HOLD,)),
    "gap by classes": (49, ((150, 215, 280),)),
    "any gap by classes": (49, ((60, 100, 160, 250, 400, 600, 900, 1350, 2000),)),
    "backspace hold": (1, (_HOLD,)),
    "gap between backspaces": (1, (_GAP,)),
    "gap before backspace": (1, (_GAP,)),
    "gap after backspace": (1, (_GAP,)),
    "shift hold": (1, ((50, 90, 140, 210, 320, 500),)),
    "gap before shift": (1, (_GAP,)),
    "gap after shift": (1, (_GAP,)),
    "shifted hold": (1, (_HOLD,)),
    "flight after shift": (1, ((-200, -150, -100, -50, 0, 50),)),
    "shift released after key": (1, ((-40, 0, 40),)),
}
FAMILIES = tuple(cells for cells, scales in _MEASURES.values() for _ in scales)
STATISTICS = sum(FAMILIES)
_STARTS = itertools.accumulate((cells * len(scales) for cells, scales in _MEASURES.values()), initial=0)
_START_OF = dict(zip(_MEASURES, _STARTS, strict=False))
FLUENT_PAIRS = _START_OF["fluent gap"]  # The statistic whose count tells how much of a block was typed fluently.


class Block(NamedTuple):
    sums: list[float]
    counts: list[int]


class Blank(NamedTuple):
    """About a block's worth of keys that gave too little to judge."""

    cause: Cause


def _place(timing: float, scale: Scale) -> float:
    """For a timing above the first mark."""
    above = bisect_right(scale, timing)
    if above == len(scale):
        return above - 1
    return above - 1 + (timing - scale[above - 1]) / (scale[above] - scale[above - 1])


def _measured(first: int, kind: int) -> Iterator[tuple[str, int, str]]:
    """What a key of one kind shows after a key of the `first` kind, as (measure, cell, timing)."""
    if kind <= SPACE:
        yield from (("hold", 0, "hold"), ("hold by class", kind, "hold"))
    elif kind != OTHER:
        yield "backspace hold" if kind == BACKSPACE else "shift hold", 0, "hold"
    if first <= SPACE and kind <= SPACE:
        hands, classes = 3 * _HAND_OF_CLASS[first] + _HAND_OF_CLASS[kind], 7 * first + kind
        # These four also describe somebody who is never fluent.
        yield from (("first hold by hands", hands, "first hold"), ("second hold by hands", hands, "hold"))
        yield from (("first hold by classes", classes, "first hold"), ("any gap by classes", classes, "gap"))
        yield from (("fluent gap", 0, "fluent gap"), ("flight", 0, "fluent flight"))
        yield from (("gap by hands", hands, "fluent gap"), ("flight by hands", hands, "fluent flight"))
        yield from (("gap by classes", classes, "fluent gap"), ("flight by classes", classes, "fluent flight"))
    elif first <= SPACE and kind != OTHER:
        yield "gap before backspace" if kind == BACKSPACE else "gap before shift", 0, "gap"
    elif first == BACKSPACE and kind <= BACKSPACE:
        yield "gap between backspaces" if kind == BACKSPACE else "gap after backspace", 0, "gap"
    elif first == SHIFT and kind <= SPACE:
        yield from (("gap after shift", 0, "gap"), ("shifted hold", 0, "hold"), ("flight after shift", 0, "flight"))
        yield "shift released after key", 0, "overhang"


# For the kinds of two keys in a row: each statistic that the second adds to, with the timing and the scale. A key that
# makes no pair counts as following OTHER.
ADDS_TO = {
    kinds: [
        (_START_OF[measure] + step * _MEASURES[measure][0] + cell, timing, scale)
        for measure, cell, timing in _measured(*kinds)
        for step, scale in enumerate(_MEASURES[measure][1])
    ]
    for kinds in itertools.product(range(OTHER + 1), repeat=2)
}


def named_timings(first_hold: Any, gap: Any, fluent_gap: Any, hold: Any) -> dict[str, Any]:
    """For numbers or for arrays. A timing that is not known is NaN, and so is all that follows from it."""
    timings = {"first hold": first_hold, "gap": gap, "fluent gap": fluent_gap, "hold": hold, "flight": gap - first_hold}
    return timings | {"fluent flight": fluent_gap - first_hold, "overhang": first_hold - gap - hold}


class BlockMaker:
    """Takes every press and release, but no auto-repeat. Only differences between times matter."""

    def __init__(self) -> None:
        self._sieve, self._complete = Sieve(BLOCK_KEYS), list[Block | Blank]()
        self._sums, self._counts = [0.0] * STATISTICS, [0] * STATISTICS
        self._text_keys, self._last_kind, self._last_hold = 0, OTHER, math.nan
        self._wasted, self._causes = 0.0, Counter[Cause]()

    def restore_space(self, is_wanted: bool) -> None:
        """A profile that was learnt without the timings of a remapped Space needs blocks without them."""
        self._sieve.restores_space = is_wanted

    def interrupt(self) -> None:
        """Events were lost, or the typist paused. Forget every key, and keep the open block."""
        self._take(self._sieve.interrupt())

    def press(self, code: int, microseconds: int) -> list[Block | Blank]:
        """Returns what is now complete: usually nothing."""
        self._take(self._sieve.press(code, microseconds))
        complete, self._complete = self._complete, []
        return complete

    def release(self, code: int, microseconds: int) -> list[Block | Blank]:
        self._sieve.release(code, microseconds)
        return []  # The key may yet bounce.

    def _take(self, strokes: list[Stroke]) -> None:
        for stroke in strokes:
            self._complete += [] if stroke.cause else self._count(stroke)
            self._complete += [] if stroke.kind == SHIFT else self._weigh(stroke)

    def _weigh(self, stroke: Stroke) -> list[Blank]:
        """A key of text makes up for two that are wasted, so writing with its digits and arrows gives no blank."""
        if stroke.kind <= SPACE and not stroke.cause:
            self._wasted = max(0.0, self._wasted - 2)
            self._causes = self._causes if self._wasted else Counter()
            return []
        # Writers delete whole sentences, and a security key sends up to 64 keys at a touch.
        self._wasted += 0.25 if stroke.kind == BACKSPACE else 0.5 if stroke.cause == "machine-pace" else 1
        self._causes[stroke.cause or "not-text"] += 1
        if self._wasted < _FIRST_BLANK:
            return []
        [(cause, _)] = self._causes.most_common(1)
        self._wasted, self._causes = self._wasted - _NEXT_BLANK, Counter()
        return [Blank(cause)]

    def _count(self, stroke: Stroke) -> list[Block]:
        hold, gap = (math.nan if timing is None else timing for timing in (stroke.hold, stroke.gap))
        timings = named_timings(self._last_hold, gap, gap if gap <= FLUENT_GAP else math.nan, hold)
        for statistic, name, scale in ADDS_TO[OTHER if math.isnan(gap) else self._last_kind, stroke.kind]:
            if not math.isnan(timing := timings[name]):
                if timing > scale[0]:
                    self._sums[statistic] += _place(timing, scale)
                self._counts[statistic] += 1
        self._last_kind, self._last_hold = stroke.kind, hold
        self._text_keys += stroke.kind <= SPACE
        return [self._close()] if self._text_keys == BLOCK_KEYS else []

    def _close(self) -> Block:
        counts = [count if count > 1 else 0 for count in self._counts]
        sums = [float(round(total)) if count else 0.0 for total, count in zip(self._sums, counts, strict=True)]
        self._sums = [total - sent for total, sent in zip(self._sums, sums, strict=True)]
        self._counts = [count - sent for count, sent in zip(self._counts, counts, strict=True)]
        self._text_keys = 0
        return Block(sums, counts)
