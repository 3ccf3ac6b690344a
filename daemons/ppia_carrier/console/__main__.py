"""The console's process, which `keeper.py` starts. Its arguments are the descriptors of the listening sockets."""

import base64
import os
import pickle
import signal
import sys
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Any, cast

import hypercorn
import hypercorn.trio
import trio

from ppia.common.tasks import open_nursery
from ppia.errors import PpiaError, first_cause
from ppia.service.logs import log, log_bug, start_logging
from ppia_carrier.config import Config
from ppia_carrier.console.application import REQUEST_SECONDS, Console
from ppia_carrier.operations.site import open_store
from ppia_carrier.store import sign_ins
from ppia_carrier.store.database import Database

_IDLE_SECONDS = 60
_NICENESS = 10


async def _configs() -> AsyncIterator[Config]:
    unfinished = b""
    async for data in trio.lowlevel.FdStream(0):
        *lines, unfinished = (unfinished + data).split(b"\n")
        for line in lines:
            yield pickle.loads(base64.b64decode(line))


async def _until_unwanted(database: Database) -> None:
    while True:
        await trio.sleep(_IDLE_SECONDS)
        with suppress(PpiaError):
            if not await database.read(sign_ins.any_live, time.time()):
                return


async def _serve(descriptors: list[str]) -> None:
    configs = _configs()
    if (config := await anext(configs, None)) is None:
        return
    settings = hypercorn.Config()
    settings.bind = [f"fd://{descriptor}" for descriptor in descriptors]
    settings.errorlog, settings.include_server_header, settings.read_timeout = None, False, REQUEST_SECONDS

    async def follow_carrier() -> None:
        async for console.config in configs:
            pass
        nursery.cancel_scope.cancel()

    with open_store(config.store) as database:
        console = Console(config, database)
        async with open_nursery() as nursery:
            nursery.start_soon(follow_carrier)
            application = cast(Any, console.application())
            await hypercorn.trio.serve(application, settings, shutdown_trigger=lambda: _until_unwanted(database))
            nursery.cancel_scope.cancel()


def main() -> None:
    for number in (signal.SIGINT, signal.SIGHUP):  # A terminal sends these to the carrier too, which decides.
        signal.signal(number, signal.SIG_IGN)
    with suppress(OSError):  # The service's sandbox may forbid it.
        os.nice(_NICENESS)
    start_logging(verbose=False)
    try:
        trio.run(_serve, sys.argv[1:])
    except Exception as raised:
        if isinstance(error := first_cause(raised), PpiaError):
            log.error("the console: %s", error)
        else:
            log_bug(error)
        sys.exit(PpiaError.exit_status)


if __name__ == "__main__":
    main()
