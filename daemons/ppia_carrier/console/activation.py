"""Socket activation of the console: the carrier holds the port, and starts the console's process for a caller.

Python's threads take turns, so a page that was made in the carrier's own process would hold up every check beside it.
A process of its own does not, and while nobody is signed in it does not run, and takes no memory. The two share the
store. The console's first message is its start-up config, and each reload sends it another.
"""

from contextlib import suppress
from http import HTTPStatus

import trio

from ppia.common.tasks import open_nursery
from ppia.errors import os_reason
from ppia.service.child import pack
from ppia.service.http import Request, Response, answer_one_request
from ppia.service.logs import log
from ppia.service.supervisor import ChildDied, Supervisor
from ppia_carrier.carrier import Carrier

_REST_AFTER_A_FAILURE_SECONDS = 5


async def _wait_for_a_caller(descriptors: list[int]) -> None:
    async def wait(descriptor: int) -> None:
        await trio.lowlevel.wait_readable(descriptor)
        nursery.cancel_scope.cancel()

    async with open_nursery() as nursery:
        for descriptor in descriptors:
            nursery.start_soon(wait, descriptor)


async def _send_configs(carrier: Carrier, console: Supervisor) -> None:
    with suppress(ChildDied):
        while True:
            sent = carrier.config
            console.begin_sending(pack(sent))
            await console.finish_sending()
            while carrier.config is sent:
                await carrier.reconfigured.wait()


async def _run(carrier: Carrier, descriptors: list[int]) -> str | None:
    """Run the console's process to its end. Returns what went wrong, if anything did."""
    try:
        console = await Supervisor.start("ppia_carrier.console", descriptors)
    except OSError as error:
        return os_reason(error)
    try:
        async with open_nursery() as nursery:
            nursery.start_soon(_send_configs, carrier, console)
            status = await console.wait()
            nursery.cancel_scope.cancel()
    finally:
        await console.stop()
    if status:
        return f"it ended with status {status}"
    return None


async def _turn_callers_away(listener: trio.SocketListener) -> None:
    """Left waiting, a caller would hang, and have the console started and fail for ever."""

    async def unavailable(request: Request) -> Response:
        return Response(HTTPStatus.SERVICE_UNAVAILABLE, b"The console failed; see the carrier's log.\n", "text/plain")

    with suppress(OSError):
        while True:
            async with await listener.accept() as stream:
                with suppress(trio.BrokenResourceError), trio.move_on_after(1):
                    await answer_one_request(stream, unavailable, 2**16)


async def run_console_on_demand(carrier: Carrier, listeners: list[trio.SocketListener]) -> None:
    descriptors = [listener.socket.fileno() for listener in listeners]
    while descriptors:
        await _wait_for_a_caller(descriptors)
        failure = await _run(carrier, descriptors)
        if failure:
            log.error("the console failed: %s; it starts again with the next request", failure)
            with trio.move_on_after(_REST_AFTER_A_FAILURE_SECONDS):
                async with open_nursery() as nursery:
                    for listener in listeners:
                        nursery.start_soon(_turn_callers_away, listener)
