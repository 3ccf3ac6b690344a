"""Invented changes to typing: what remappers, worn switches, games and editors do to it.

Each change takes keys and gives new ones, the same each time. Tests apply them to invented typists, and benchmarks to
real ones. `FAULTS` lists them, with what the reader should make of each.
"""

import itertools
import random
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from ppia.lab.rhythm.keystrokes import Key
from ppia.rhythm.blocks import CLASSES, Cause

Change = Callable[[Sequence[Key]], list[Key]]
_SessionChange = Callable[[list[Key], random.Random], list[Key]]


class _Tap(NamedTuple):
    """An invented keystroke. Its times are in milliseconds."""

    code: int
    gap: float
    hold: float


_Taps = Callable[[random.Random], Iterator[_Tap]]


class Fault(NamedTuple):
    change: Change
    # If there is one, nothing can be judged and blanks name it. Otherwise the typist is judged as without the change.
    cause: Cause | None = None


_SPACE, _CTRL = 57, 29
_CODE_OF = {
    letter: first + place
    for first, row in ((2, "1234567890"), (16, "qwertyuiop"), (30, "asdfghjkl;"), (44, "zxcvbnm"), (_SPACE, " "))
    for place, letter in enumerate(row)
}
_TEXT = [code for codes in CLASSES for code in codes]
_SYMBOLS_AND_ARROWS = (12, 13, 26, 27, 40, 43, 53, 103, 105, 106, 108)


def _codes(letters: str) -> list[int]:
    return [_CODE_OF[letter] for letter in letters]


def _microseconds(rng: random.Random, milliseconds: tuple[float, float]) -> int:
    return round(1000 * rng.uniform(*milliseconds))


def _seeded(change: _SessionChange) -> Change:
    """Sessions have their own clocks, so each is changed alone."""

    def changed(keys: Sequence[Key]) -> list[Key]:
        sessions = [list(session) for _, session in itertools.groupby(keys, lambda key: key[:2])]
        return [
            key
            for session in sessions
            for key in sorted(change(session, random.Random(repr(session[0]))), key=lambda key: key.press)
        ]

    return changed


def tap_hold(letters: str, tap: tuple[float, float] = (0, 1)) -> Change:
    """These keys double as modifiers. A tap is sent at its release, and the keys pressed meanwhile follow at once."""
    codes = _codes(letters)

    def change(keys: list[Key], rng: random.Random) -> list[Key]:
        sent, free_from = [], keys[0].press
        for key in keys:
            press = max(key.release if key.code in codes else key.press, free_from)
            release = press + _microseconds(rng, tap) if key.code in codes else max(key.release, press + 500)
            free_from = (release if key.code in codes else press) + 500
            sent.append(key._replace(press=press, release=release))
        return sent

    return _seeded(change)


def released_after(hold: tuple[float, float]) -> Change:
    """A KVM or a remote console releases each key by itself."""
    return _seeded(lambda keys, rng: [key._replace(release=key.press + _microseconds(rng, hold)) for key in keys])


def bouncing(codes: Collection[int], share: float, at_press: bool = False) -> Change:
    """A worn switch closes once more after it opens, or briefly before it closes for good."""

    def change(keys: list[Key], rng: random.Random) -> list[Key]:
        sent = []
        for key in keys:
            up, down = _microseconds(rng, (6, 16)), _microseconds(rng, (5, 12))
            if key.code not in codes or rng.random() >= share or key.release - key.press <= up + down:
                sent.append(key)
            elif at_press:
                sent += [key._replace(release=key.press + down), key._replace(press=key.press + down + up)]
            else:
                sent += [key, key._replace(press=key.release + up, release=key.release + up + down)]
        return sent

    return _seeded(change)


def _played(taps: Iterator[_Tap], count: int, after: Key) -> list[Key]:
    keys, now = [], after.press
    for code, gap, hold in itertools.islice(taps, count):
        now += round(1000 * gap)
        keys.append(after._replace(code=code, press=now, release=now + round(1000 * hold)))
    return keys


def mixed_with(taps: _Taps, count: tuple[int, int], every: int, only_after: int | None = None) -> Change:
    """Some taps come between the keys, once for `every` so many keys, or so many presses of one key."""

    def change(keys: list[Key], rng: random.Random) -> list[Key]:
        sent, delay, typed = [], 0, 0
        for key in keys:
            sent.append(key := key._replace(press=key.press + delay, release=key.release + delay))
            if only_after in (None, key.code) and (typed := typed + 1) % every == 0:
                sent += _played(taps(rng), rng.randint(*count), key._replace(press=key.release))
                delay += sent[-1].release - key.press
        return sent

    return _seeded(change)


def replaced_by(taps: _Taps) -> Change:
    return _seeded(lambda keys, rng: _played(taps(rng), len(keys), keys[0]))


def retimed(gap: tuple[float, float], hold: tuple[float, float] | None = None) -> Change:
    """The same keys at another pace, and with other holds if those are given."""

    def change(keys: list[Key], rng: random.Random) -> list[Key]:
        holds = (rng.uniform(*hold) if hold else (key.release - key.press) / 1000 for key in keys)
        taps = (_Tap(key.code, rng.uniform(*gap), held) for key, held in zip(keys, holds, strict=True))
        return _played(taps, len(keys), keys[0])

    return _seeded(change)


def _any_of(
    codes: Sequence[int], gap: tuple[float, float], hold: tuple[float, float], rng: random.Random
) -> Iterator[_Tap]:
    while True:
        yield _Tap(rng.choice(codes), rng.uniform(*gap), rng.uniform(*hold))


def _game(moves: str, actions: str, longest_move: float, rng: random.Random) -> Iterator[_Tap]:
    """Keys that move are held for a while, and those that act are tapped. A key that is down is not pressed."""
    now, free_from = 0.0, dict.fromkeys(moves + actions, 0.0)
    while True:
        letter = rng.choice(moves if rng.random() < 0.7 else actions)
        hold = rng.uniform(90, longest_move) if letter in moves else rng.uniform(60, 160)
        gap = max(rng.uniform(100, 700), free_from[letter] - now)
        now += gap
        free_from[letter] = now + hold + 60
        yield _Tap(_CODE_OF[letter], gap, hold)


def _runs(letters: str, longest: int, rng: random.Random) -> Iterator[_Tap]:
    while True:
        taps = _any_of([rng.choice(_codes(letters))], (140, 220), (50, 90), rng)
        yield next(taps)._replace(gap=rng.uniform(250, 700))
        yield from itertools.islice(taps, rng.randrange(longest))


def _shortcuts(rng: random.Random) -> Iterator[_Tap]:
    for code, gap, hold in _any_of(_TEXT, (300, 700), (60, 110), rng):
        yield from (_Tap(_CTRL, gap, 150 + hold), _Tap(code, 120, hold))


_GAMES: dict[str, _Taps] = {
    "a game on WASD": partial(_game, "wasd", " ", 450),
    "a game on ESDF, with held keys": partial(_game, "esdf", " wrtagq12", 1500),
    "a game on QWER": partial(_game, "qwer", "dfab 1234", 160),
    "a game on IJKL": partial(_game, "ijkl", " uo", 700),
    "a game for two hands": partial(_game, "dfjk", " sl", 130),
    "moves in Vim": partial(_runs, "hjkl", 8),
    "jumps in Vim": partial(_runs, "hjklwbenx", 6),
    "shortcuts": _shortcuts,
}
_DIGITS = partial(_any_of, _codes("1234567890"), (150, 400), (60, 120))
_SYMBOLS = partial(_any_of, _SYMBOLS_AND_ARROWS, (150, 400), (60, 120))
_SECURITY_KEY = partial(_any_of, _codes("cbdefghijklnrtuv"), (16, 17), (8, 9))

FAULTS: dict[str, Fault] = {
    "tap-hold on Space": Fault(tap_hold(" ")),
    "tap-hold on Space, with a slow tap": Fault(tap_hold(" ", (20, 21))),
    "tap-hold on the home row": Fault(tap_hold("asdfjkl;")),
    "tap-hold on the home row and Space": Fault(tap_hold("asdfjkl; ", (4, 6))),
    "Auto Shift": Fault(tap_hold("".join(_CODE_OF).strip()), "machine-timing"),
    "a KVM that releases at once": Fault(released_after((0, 8)), "machine-timing"),
    "a KVM that releases after 50 ms": Fault(released_after((49, 52)), "machine-timing"),
    "a KVM that releases after 100 ms": Fault(released_after((97, 103)), "machine-timing"),
    "Space bounces": Fault(bouncing([_SPACE], 0.1)),
    "every key bounces": Fault(bouncing(range(128), 0.2)),
    "every key bounces as it closes": Fault(bouncing(range(128), 0.2, at_press=True)),
    **{f"{name}, between texts": Fault(mixed_with(taps, (240, 300), 400)) for name, taps in _GAMES.items()},
    **{name: Fault(replaced_by(taps), "not-text") for name, taps in _GAMES.items()},
    "moves in Vim, mixed with text": Fault(mixed_with(_GAMES["moves in Vim"], (6, 24), 30)),
    "one key again and again, mixed with text": Fault(mixed_with(partial(_runs, "x", 8), (3, 12), 30)),
    "Space chooses a candidate": Fault(mixed_with(partial(_runs, " ", 3), (1, 4), 2, _SPACE)),
    "digits, mixed with text": Fault(mixed_with(_DIGITS, (2, 16), 30)),
    "a security key now and then": Fault(mixed_with(_SECURITY_KEY, (44, 64), 300)),
    "digits": Fault(replaced_by(_DIGITS), "not-text"),
    "symbols and arrows": Fault(replaced_by(_SYMBOLS), "not-text"),
    "a quick machine": Fault(retimed((10, 30), (2, 9)), "machine-pace"),
    "an even machine": Fault(retimed((200, 201), (80, 81)), "machine-timing"),
    "one key in 2 to 4 s": Fault(retimed((2000, 4000)), "too-slow"),
    "every key held over 0.5 s": Fault(retimed((900, 1200), (520, 850)), "long-holds"),
}
