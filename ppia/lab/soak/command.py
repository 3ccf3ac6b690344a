"""A whole soak as a program runs it: with a live display, and with a clean end on a signal."""

import resource
import signal
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

import trio

from ppia.common.commands import warn
from ppia.common.tasks import open_nursery
from ppia.errors import BadInput, Unavailable
from ppia.lab.soak.display import open_dashboard
from ppia.lab.soak.remote import run_remote_soak
from ppia.lab.soak.rig import Fleet, open_rig
from ppia.lab.soak.run import Report, run_soak
from ppia.wire.invitation import Invitation

R = TypeVar("R")

_SPARE_DESCRIPTORS = 128


def allow_connections(count: int) -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    if most < count + _SPARE_DESCRIPTORS:
        raise BadInput(f"{count} connections need more than the limit of {most} open files; raise 'ulimit -Hn'")
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


async def _until_interrupted(work: Callable[[], Awaitable[R]]) -> R:
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM, signal.SIGHUP) as signals:

        async def interrupt() -> None:
            await anext(signals)
            raise Unavailable("interrupted", "interrupted")

        async with open_nursery() as nursery:
            nursery.start_soon(interrupt)
            result = await work()
            nursery.cancel_scope.cancel()
    return result


def run_interruptibly(work: Callable[[], Awaitable[R]]) -> R:
    """Run `work`, and cancel it on a signal. A KeyboardInterrupt could instead break off the clean-up halfway."""
    return trio.run(_until_interrupted, work)


def soak(fleet: Fleet, concurrency: int, seconds: float) -> Report:
    async def work() -> Report:
        with open_dashboard(fleet.devices, seconds) as dashboard:
            async with open_rig(fleet, dashboard.enrolled) as rig:
                return await run_soak(rig, concurrency, seconds, dashboard.show)

    allow_connections(concurrency)
    return run_interruptibly(work)


def soak_remote(invitations: Sequence[Invitation], seed: int, concurrency: int, seconds: float) -> Report:
    async def work() -> Report:
        with open_dashboard(len(invitations), seconds) as board:
            return await run_remote_soak(invitations, seed, concurrency, seconds, board.enrolled, board.show, warn)

    allow_connections(concurrency)
    return run_interruptibly(work)
