"""From key events to keystrokes, and which of those are a person's text.

A rhythm only says who is typing if fingers made it, and if they were writing. A remapper or a remote console gives all
its users the same timings, and a game gives the owner a stranger's. So a keystroke passes through two stages:

1. It waits for its release, so that its hold is known. A switch that bounces makes one keystroke, and not two.
2. It waits in a line of a few dozen, where the keys after it may show that it was no evidence. It then gets a `cause`.
"""

import math
from collections import Counter, deque
from dataclasses import dataclass
from typing import Literal

Cause = Literal["machine-timing", "machine-pace", "not-text", "too-slow", "long-holds"]

# The text keys, as evdev codes: three rows for the left hand, three for the right, and the space bar. Codes name
# positions, so the classes are the same for every layout.
CLASSES = (range(16, 21), range(30, 35), range(44, 49), range(21, 26), range(35, 39), range(49, 53), range(57, 58))
SPACE, BACKSPACE, SHIFT, OTHER = 6, 7, 8, 9  # A key's kind is its class, or one of the last three.
_KIND_OF = {code: kind for kind, codes in enumerate((*CLASSES, (14,), (42, 54))) for code in codes}
_SHORTCUT_KEYS = (29, 97, 56, 125, 126)  # Ctrl, Alt and Meta. The right Alt types letters in many layouts.

# All times are in milliseconds, unless their name says otherwise.
_LONGEST_HOLD, _LONGEST_SHIFT = 500, 1000  # A key that is down for longer is being held, not typed.
_LONGEST_SHORTCUT = 10_000  # If Ctrl seems to be down for longer, its release may have been lost.
_LONGEST_GAP = 2000  # Keys that are further apart make no pair.
_BOUNCE_UP, _BOUNCE_DOWN = 40, 25  # No finger returns to a key so soon, and then leaves it so soon.
_SHORTEST_HOLD, _BURST_HOLD, _BURST_GAP = 15, 45, 130
_REPLAY = 8  # A remapper sends the keys that it held back within this time of each other.
_LONGEST_TAP = 30  # A remapper holds a key of its own for less than this.
_TAPS_IN_A_ROW = 3
_SHORTEST_GAP = 10
_MOST_WAITING, _LINE = 32, 40  # in keystrokes
# Writing soon needs many different keys. So many keystrokes in a row, on at most so many keys, are something else.
_FEW_KEYS = ((3, 1), (7, 2), (9, 3), (12, 4), (18, 6), (32, 9))


@dataclass(slots=True)
class Stroke:
    code: int
    kind: int
    pressed: int  # in microseconds, like `released`
    released: float = -math.inf
    down: bool = True
    may_be_bounce: bool = False
    hold: float | None = None
    gap: float | None = None  # since the press before, if the two make a pair
    cause: Cause | None = None  # why it is no evidence


class _Rules:
    """Gives a cause to each keystroke that is no evidence, and often to the stretch of text keys that it ends."""

    def __init__(self) -> None:
        self._text: list[Stroke] = []
        self._codes = list(range(-32, 0))  # of the same strokes. At first, they stand for keys that all differ.
        self._tallies = Counter[str]()  # for each sign, a bit for each of the latest keys
        self._holds: dict[int | None, tuple[float, int]] = {}  # for a key or for all: a hold, and how often in a row

    def judge(self, stroke: Stroke, before: Stroke | None) -> None:
        if stroke.kind <= SPACE:
            self._text, self._codes = [*self._text[-31:], stroke], [*self._codes[-31:], stroke.code]
            self._judge_timing(stroke, before)
            self._judge_writing(stroke, before)
        elif stroke.kind == OTHER:
            stroke.cause = "not-text"
        elif stroke.hold is not None and stroke.hold < _SHORTEST_HOLD:
            stroke.cause = "machine-timing"

    def looks_like_writing(self) -> bool:
        """If not, the latest keys may turn out to be the start of a game."""
        return len(set(self._codes[-12:])) > 7

    def _judge_timing(self, stroke: Stroke, before: Stroke | None) -> None:
        hold, gap = stroke.hold, math.inf if stroke.gap is None else stroke.gap
        # A key that doubles as a modifier is tapped at its release, with the keys pressed meanwhile right behind it.
        tap = before.hold if before and before.hold and before.hold <= _BURST_HOLD else 0
        if hold is None:
            stroke.cause = "long-holds"
        elif self._same_hold(None, hold, 6) >= 16:  # A remote console releases every key after the same delay.
            self._discard(16, "machine-timing")
        elif self._same_hold(stroke.code, hold, 3) >= (2 if hold < 30 else 8) or hold < _SHORTEST_HOLD:
            stroke.cause = "machine-timing"
        elif before and before.cause in ("machine-timing", "machine-pace") and gap <= tap + _REPLAY:
            stroke.cause = before.cause
        self._tally("quick", hold is not None and hold <= _BURST_HOLD and gap <= _BURST_GAP, 3, 3, "machine-pace")
        # Where most keys have a cause, the few that are left are no fair sample of anybody.
        self._tally("machine", stroke.cause == "machine-timing", 22, 32, "machine-timing")
        self._tally("held", hold is None, 5, 16, "long-holds")
        self._tally("slow", stroke.gap is None, 7, 8, "too-slow")

    def _judge_writing(self, stroke: Stroke, before: Stroke | None) -> None:
        if stroke.kind != SPACE:  # A player's right hand is on the mouse, however many keys the game has.
            self._tally("left hand", stroke.kind < 3, 27, 28, "not-text")
        elif before and before.kind == SPACE and stroke.gap is not None:  # to indent, scroll or choose a candidate
            stroke.cause = "not-text"
        different = 0
        for strokes, most in _FEW_KEYS:  # A longer stretch never has fewer keys, which spares most of the counting.
            if different <= most and (different := len(set(self._codes[-strokes:]))) <= most:
                self._discard(strokes, "not-text")

    def _same_hold(self, code: int | None, hold: float, within: float) -> int:
        """How often in a row this hold has come. A coarse timer gives a person a few in a row."""
        usual, times = self._holds.get(code, (hold, 0))
        self._holds[code] = (usual, times + 1) if abs(hold - usual) <= within else (hold, 1)
        return self._holds[code][1]

    def _tally(self, sign: str, is_shown: bool, at_least: int, keys: int, cause: Cause) -> None:
        """Discards the latest `keys` if `at_least` of them showed the sign."""
        self._tallies[sign] = bits = (self._tallies[sign] << 1 | is_shown) % (1 << keys)
        if is_shown and bits.bit_count() >= at_least:
            self._discard(keys, cause)

    def _discard(self, keys: int, cause: Cause) -> None:
        for stroke in self._text[-keys:]:
            if stroke.cause != "machine-pace":  # A burst shows most other signs too.
                stroke.cause = cause


class _SpaceRestorer:
    """Gives Space its timings back where it doubles as a modifier. Without them, people are harder to tell apart.

    A remapper taps such a key when the thumb lets go, so its release is true. Its press is taken to be as long before
    that as the latest letters were held.
    """

    def __init__(self) -> None:
        self._letters = deque[Stroke](maxlen=6)
        self._taps = 0  # of Space, in a row
        self._replay_ends = -math.inf  # in microseconds

    def restore(self, stroke: Stroke, before: Stroke | None) -> None:
        if stroke.pressed <= self._replay_ends:  # It was held back until the tap, so its own press is lost.
            stroke.cause = "machine-timing"
        if stroke.kind < SPACE:
            self._letters.append(stroke)
        if stroke.kind != SPACE:
            return
        if stroke.hold is None or stroke.hold >= _LONGEST_TAP:
            self._taps = 0
            return
        self._taps += 1
        holds = [each.hold for each in self._letters if each.hold and not each.cause][-3:]
        if self._taps < _TAPS_IN_A_ROW or before is None or not holds or min(holds) <= _BURST_HOLD:
            return
        self._replay_ends = stroke.released + 1000 * _REPLAY
        hold = min(sum(holds) / len(holds), (stroke.pressed - before.pressed) / 1000 - _SHORTEST_GAP)
        if hold >= _LONGEST_TAP:
            stroke.hold = hold
            stroke.pressed -= round(1000 * hold)


class Sieve:
    """Gives each keystroke once it is judged. Those that complete a `batch` of text go at once, so no lock waits."""

    def __init__(self, batch: int) -> None:
        self.restores_space = True
        self._batch = self._missing = self._soonest_batch = batch
        self._line, self._follows_evidence = deque[Stroke](), False
        self.interrupt()

    def interrupt(self) -> list[Stroke]:
        """Forgets every key, and gives those that were in line."""
        self._rules = _Rules()
        self._space = _SpaceRestorer()
        self._waiting: list[Stroke] = []
        self._judged_last: Stroke | None = None
        self._shortcut_keys: dict[int, int] = {}  # those that are down, and since when
        return self._settled(0)

    def press(self, code: int, microseconds: int) -> list[Stroke]:
        if self._waiting and microseconds < self._waiting[-1].pressed:
            return self.interrupt() + self.press(code, microseconds)
        waiting, new = self._waiting, Stroke(code, _KIND_OF.get(code, OTHER), microseconds)
        if code in _SHORTCUT_KEYS:
            self._shortcut_keys[code] = microseconds
        elif self._shortcut_keys and microseconds - max(self._shortcut_keys.values()) < 1000 * _LONGEST_SHORTCUT:
            new.kind = OTHER
        just_now = microseconds - 1000 * _BOUNCE_UP
        for stroke in waiting:
            if stroke.code == code and stroke.released >= just_now:
                if not stroke.may_be_bounce and stroke.hold is not None and stroke.hold < _SHORTEST_HOLD:
                    stroke.down, stroke.hold, stroke.released = True, None, -math.inf  # It bounced as it closed.
                    return []
                new.may_be_bounce = True
            if stroke.code == code or microseconds - stroke.pressed > 1000 * _LONGEST_SHIFT:
                stroke.down = False  # If its release has not come, it was lost or is too late to be of use.
        while waiting and (not (waiting[0].down or waiting[0].released >= just_now) or len(waiting) >= _MOST_WAITING):
            self._judge(waiting.pop(0))
        waiting.append(new)
        return self._settled(_LINE)

    def release(self, code: int, microseconds: int) -> None:
        self._shortcut_keys.pop(code, None)
        for stroke in self._waiting:
            if stroke.code == code and stroke.down:
                hold, is_shift = (microseconds - stroke.pressed) / 1000, stroke.kind == SHIFT
                stroke.hold = hold if 0 <= hold <= (_LONGEST_SHIFT if is_shift else _LONGEST_HOLD) else None
                stroke.down, stroke.released = False, microseconds

    def _judge(self, stroke: Stroke) -> None:
        if stroke.may_be_bounce and stroke.hold is not None and stroke.hold <= _BOUNCE_DOWN:
            return
        before, self._judged_last = self._judged_last, stroke
        if self.restores_space:
            self._space.restore(stroke, before)
        if before and stroke.pressed - before.pressed <= 1000 * _LONGEST_GAP:
            stroke.gap = (stroke.pressed - before.pressed) / 1000
        self._rules.judge(stroke, before)
        self._line.append(stroke)
        self._soonest_batch -= 1

    def _settled(self, longest_line: int) -> list[Stroke]:
        line, settled = self._line, []
        if self._soonest_batch <= 0:  # Counting the line after every key would be slow.
            self._soonest_batch = self._missing - sum(each.kind <= SPACE and not each.cause for each in line)
        completes_batch = self._soonest_batch <= 0 and self._rules.looks_like_writing()
        while line and (completes_batch or line[0].cause or len(line) > longest_line):
            settled.append(stroke := line.popleft())
            stroke.gap, self._follows_evidence = stroke.gap if self._follows_evidence else None, not stroke.cause
            if stroke.kind <= SPACE and not stroke.cause:
                self._missing = self._missing - 1 or self._batch
                completes_batch &= self._missing < self._batch
        return settled
