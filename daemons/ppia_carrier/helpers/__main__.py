"""A helper: it serves the connections that the carrier's first process passes to it, until that passes no more.

Its arithmetic runs in a thread, since the other cores have processes of their own. Only a large policy needs a worker.
"""

import gc
import itertools
import pickle
import signal
import socket
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from ppia.common.tasks import open_nursery
from ppia.errors import BadInput, PpiaError, Unavailable
from ppia.service.lifecycle import release_free_memory, use_one_heap, watch_loop_lag
from ppia.service.logs import log, log_bug, start_logging
from ppia.workers.pool import open_pool
from ppia_carrier.authority import ServerTls
from ppia_carrier.books import Ended, Judged
from ppia_carrier.carrier import Host, LoadedShape
from ppia_carrier.connections import serve_device
from ppia_carrier.helpers.line import PULSE_SECONDS, Admit, Brief, Line, Pulse, Ruling
from ppia_carrier.keys import Keys
from ppia_carrier.store.database import Database

_CONNECTIONS = 4  # to the store, half of them for writing
_TIDY_PULSES = 60
_UNUSED_WORKER_SECONDS = 60


class _DistantBooks:
    """Implements `Books` for one connection. The first process lets a session go when it hears that it has ended."""

    def __init__(self, line: Line) -> None:
        self._line = line
        self._heard, self._rulings = trio.open_memory_channel[Ruling](1)

    async def listen(self) -> None:
        """Returns when the first process wants this connection closed, or is gone."""
        while isinstance(ruling := await self._line.receive(), Ruling):
            self._heard.send_nowait(ruling)

    @asynccontextmanager
    async def admitted(self, peer: bytes, cpu_seconds: float) -> AsyncIterator[None]:
        self._line.send(Admit(peer, cpu_seconds))
        if refusal := (await self._rulings.receive()).refusal:
            raise Unavailable(refusal, "busy")
        yield

    def record(self, entry: Judged | Ended) -> None:
        self._line.send(entry)


async def _serve_connection(host: Host, tcp: socket.socket, end: socket.socket) -> None:
    async def listen() -> None:
        await books.listen()
        nursery.cancel_scope.cancel()

    try:
        with Line(end) as line, tcp:
            books = _DistantBooks(line)
            async with open_nursery() as nursery, trio.SocketStream(trio.socket.from_stdlib_socket(tcp)) as stream:
                nursery.start_soon(listen)
                await serve_device(host, books, stream)
                nursery.cancel_scope.cancel()
    except Exception as error:  # If an error left this task, it would end every other connection too.
        log_bug(error)


async def _send_pulses(host: Host, line: Line, lags: list[float]) -> None:
    for number in itertools.count():
        line.send(Pulse(host.vitals(), lags))
        lags.clear()
        if number % _TIDY_PULSES == 0:
            release_free_memory()
        await trio.sleep(PULSE_SECONDS)


async def _serve(brief: Brief, line: Line) -> None:
    config, keys = brief.config, Keys.load(brief.config.keys)
    if keys.check_value != brief.key_check:
        raise BadInput(f"{config.keys} has other keys than the carrier started with; put them back, or restart it")
    with Database(config.store, connections=_CONNECTIONS) as database:
        async with open_pool(1, threads=True) as pool, open_nursery() as background:
            host, offered = Host(config, keys, database, pool), LoadedShape.of(brief.policy_id, brief.policy.shape)
            host.serve_by(config, brief.policy, offered, ServerTls(keys.authority, config))
            gc.freeze()
            lags: list[float] = []
            background.start_soon(watch_loop_lag, lags.append)
            background.start_soon(_send_pulses, host, line, lags)
            background.start_soon(pool.retire_when_unused, _UNUSED_WORKER_SECONDS)
            async with open_nursery() as connections:
                while (passed := await line.receive_sockets(2)) is not None:
                    if len(passed) == 2:
                        connections.start_soon(_serve_connection, host, passed[0], passed[1])
                    elif passed:
                        passed[0].close()
                host.kept.close()
            line.send(Pulse(host.vitals(), lags))
            background.cancel_scope.cancel()


def main() -> None:
    # The first process decides when work stops, also when a signal goes to its whole process group.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    use_one_heap()
    try:
        brief = pickle.load(sys.stdin.buffer)
    except (EOFError, pickle.UnpicklingError):
        sys.exit(1)  # The first process ended before it had said all.
    start_logging(brief.verbose)
    try:
        with Line(socket.socket(fileno=int(sys.argv[1]))) as line:
            trio.run(_serve, brief, line)
    except PpiaError as error:
        log.error("%s", error)
        sys.exit(1)
    except Exception as error:
        log_bug(error)
        sys.exit(1)


if __name__ == "__main__":
    main()
