"""The carrier's part in the console: it holds the port, and runs the console's process while somebody wants it.

Python's threads take turns, so a page that was made in the carrier's own process would hold up every check beside it.
A process of its own does not, and while nobody is signed in it does not run, and takes no memory. The two share the
store. The console is sent each config that the carrier puts in force, as a line on its standard input, and stops when
that closes, so it cannot outlive a carrier that is killed.
"""

import base64
import pickle
import subprocess
import sys
from contextlib import suppress
from functools import partial
from http import HTTPStatus

import trio

from ppia.common.tasks import open_nursery
from ppia.errors import os_reason
from ppia.service.http import Request, Response, answer_one_request
from ppia.service.logs import log
from ppia_carrier.carrier import Carrier

_REST_AFTER_A_FAILURE_SECONDS = 5


async def _wait_for_a_caller(descriptors: list[int]) -> None:
    async def wait(descriptor: int) -> None:
        await trio.lowlevel.wait_readable(descriptor)
        nursery.cancel_scope.cancel()

    async with open_nursery() as nursery:
        for descriptor in descriptors:
            nursery.start_soon(wait, descriptor)


async def _send_configs(carrier: Carrier, pipe: trio.abc.SendStream) -> None:
    with suppress(trio.BrokenResourceError):
        while True:
            sent = carrier.config
            await pipe.send_all(base64.b64encode(pickle.dumps(sent)) + b"\n")
            while carrier.config is sent:
                await carrier.reconfigured.wait()


async def _run(carrier: Carrier, descriptors: list[int]) -> int:
    command = [sys.executable, "-P", "-m", "ppia_carrier.console", *map(str, descriptors)]
    start = partial(trio.run_process, command, stdin=subprocess.PIPE, pass_fds=descriptors, check=False)
    async with open_nursery() as nursery:
        process = await nursery.start(start)
        assert isinstance(process, trio.Process) and process.stdin
        nursery.start_soon(_send_configs, carrier, process.stdin)
        status = await process.wait()
        nursery.cancel_scope.cancel()
    await process.stdin.aclose()
    return status


async def _turn_callers_away(listener: trio.SocketListener) -> None:
    """Left waiting, a caller would hang, and have the console started and fail for ever."""

    async def unavailable(request: Request) -> Response:
        return Response(HTTPStatus.SERVICE_UNAVAILABLE, b"The console failed; see the carrier's log.\n", "text/plain")

    with suppress(OSError):
        while True:
            async with await listener.accept() as stream:
                with suppress(trio.BrokenResourceError), trio.move_on_after(1):
                    await answer_one_request(stream, unavailable, 2**16)


async def keep_console(carrier: Carrier, listeners: list[trio.SocketListener]) -> None:
    descriptors = [listener.socket.fileno() for listener in listeners]
    while descriptors:
        await _wait_for_a_caller(descriptors)
        try:
            failure = (status := await _run(carrier, descriptors)) and f"it ended with status {status}"
        except OSError as error:
            failure = os_reason(error)
        if failure:
            log.error("the console failed: %s; it starts again with the next request", failure)
            with trio.move_on_after(_REST_AFTER_A_FAILURE_SECONDS):
                async with open_nursery() as nursery:
                    for listener in listeners:
                        nursery.start_soon(_turn_callers_away, listener)
