"""Making a profile fit today. After a move, 90 days of history describe the old home, and today's sample would fail."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import trio

from ppia.features.shapes import Shape

# The carrier is waiting for the profile meanwhile, and allows a minute.
_SHORTENING_SECONDS = 20.0


def passes(shape: Shape, threshold: int, profile: Sequence[Any], sample: Sequence[Any]) -> bool:
    """What the carrier would find for this feature."""
    return shape.passes(shape.scorer(shape.prepare(profile))(shape.prepare(sample)), threshold)


async def longest_history_that_passes(
    read: Callable[[float], Awaitable[list[Any]]], history: float, window: float, shape: Shape, threshold: int
) -> list[Any]:
    """A profile from `read`, which gives the values of so many seconds. The history is halved down to the window.

    The whole history stays if today has so few values that no profile would pass, as after a holiday.
    """
    whole = await read(history)
    if not whole or history <= window:
        return whole
    today: list[Any] = []
    with trio.move_on_after(_SHORTENING_SECONDS):
        today = await read(window)
        if passes(shape, threshold, whole, today) or not passes(shape, threshold, today, today):
            return whole
        span = history / 2
        while span > window:
            profile = await read(span)
            if passes(shape, threshold, profile, today):
                return profile
            span /= 2
    return today or whole
