"""Small helpers over trio."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any

import trio

from ppia.errors import Unavailable, first_cause


@asynccontextmanager
async def open_nursery() -> AsyncIterator[trio.Nursery]:
    """A nursery that raises its first error bare: the others only follow from it, and callers catch by type."""
    try:
        async with trio.open_nursery() as nursery:
            yield nursery
    except BaseExceptionGroup as group:
        errors = group.split(trio.Cancelled)[1]
        if errors is None:
            raise
        error = first_cause(errors)
        raise error from error.__cause__


async def gather(*tasks: Callable[[], Awaitable[Any]]) -> list[Any]:
    """Run the tasks side by side; the first error cancels the rest."""
    if len(tasks) == 1:
        return [await tasks[0]()]
    results: list[Any] = [None] * len(tasks)

    async def run(index: int) -> None:
        results[index] = await tasks[index]()

    async with open_nursery() as nursery:
        for index in range(len(tasks)):
            nursery.start_soon(run, index)
    return results


@contextmanager
def deadline(seconds: float, waiting_for: str) -> Iterator[None]:
    with trio.move_on_after(seconds) as scope:
        yield
    if scope.cancelled_caught:
        raise Unavailable(f"gave up after {seconds:.3g} seconds of waiting for {waiting_for}", "timeout")


class Condition:
    """Lets tasks wait for a change. Each checks what it waits for first, as a notification is not remembered.

    Unlike `trio.Condition` it has no lock, so plain functions can notify.
    """

    def __init__(self) -> None:
        self._waiting = trio.lowlevel.ParkingLot()

    def notify_all(self) -> None:
        self._waiting.unpark_all()

    async def wait(self) -> None:
        await self._waiting.park()
