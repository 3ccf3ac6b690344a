"""Running a program for its output. The `command` source and the reading of recorded sources both use this."""

import os
import signal
import subprocess
from collections.abc import Sequence
from contextlib import suppress

import trio

from ppia.common.tasks import open_nursery
from ppia.errors import os_reason
from ppia_agent.sources.base import SourceFault

GRACE_SECONDS = 0.5  # how long a program's children may go on printing once it has exited


async def output_of(arguments: Sequence[str], name: str, limit: int, folder: str | None = None) -> bytes:
    """What a program prints, up to `limit` bytes. Faults call it `name`.

    The program gets a process group of its own, which is killed however the call ends, so no child is left running.
    """
    try:
        # Standard error is discarded, because it may hold observed values and would otherwise reach the journal.
        process = await trio.lowlevel.open_process(
            arguments,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            cwd=folder,
            start_new_session=True,
        )
    except OSError as error:
        raise SourceFault(f"cannot start {name}: {os_reason(error)}; check its path and permissions") from None
    pipe = process.stdout
    assert isinstance(pipe, trio.lowlevel.FdStream)
    output = bytearray()

    def take(chunk: bytes) -> None:
        output.extend(chunk)
        if len(output) > limit:
            raise SourceFault(f"{name} printed more than the limit of {limit} bytes; make it print less")

    async def read_to_the_end() -> None:
        async for chunk in pipe:
            take(bytes(chunk))

    try:
        async with open_nursery() as reading:
            reading.start_soon(read_to_the_end)
            status = await process.wait()
            # A child that it left behind may hold the pipe open for ever.
            reading.cancel_scope.relative_deadline = GRACE_SECONDS
        with suppress(BlockingIOError):  # On a busy machine, the grace can end before the pipe has been emptied.
            take(os.read(pipe.fileno(), limit + 1))
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        # A process stuck on a dead network mount outlives even SIGKILL, so the wait for it is short.
        with trio.move_on_after(0.5, shield=True):
            await pipe.aclose()
            await process.wait()
    if status < 0:
        raise SourceFault(f"{name} was killed by signal {-status}; check the agent's memory limit and sandbox")
    if status:
        raise SourceFault(f"{name} exited with status {status}; run it by hand to see why")
    return bytes(output)
