"""A bounded set of worker processes, started on demand and served first come, first served."""

import os
import pickle
import socket
import subprocess
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, Self, TypeVar

import trio

from ppia.errors import Unavailable, os_reason
from ppia.workers.child import HEADER_BYTES, pack

R = TypeVar("R")
Progress = Callable[[float], None]

# A cancelled job may finish if it is this close: otherwise hanging up in a loop would keep the pool restarting.
_GRACE_SECONDS = 0.25


class _WorkerDied(Exception):
    pass


class _Worker:
    def __init__(self, process: trio.Process, connection: socket.socket) -> None:
        self._process = process
        self._socket = connection
        self._buffer = bytearray()
        self.busy = False

    @classmethod
    async def start(cls) -> Self:
        ours, theirs = socket.socketpair()
        with theirs, trio.CancelScope(shield=True):
            try:
                command = [sys.executable, "-P", "-m", "ppia.workers"]
                process = await trio.lowlevel.open_process(command, stdin=theirs.fileno(), stdout=subprocess.DEVNULL)
            except OSError:
                ours.close()
                raise
        ours.setblocking(False)
        return cls(process, ours)

    async def submit(self, job: bytes) -> None:
        # A bare socket: a stream's checkpoints would leave the worker idle for whole turns of a busy event loop.
        self.busy = True
        rest = memoryview(job)
        while rest:
            try:
                rest = rest[self._socket.send(rest) :]
            except BlockingIOError:
                await trio.lowlevel.wait_writable(self._socket)
            except OSError:
                raise _WorkerDied from None

    async def outcome(self, progress: Progress | None) -> tuple[str, Any, float]:
        while True:
            while len(self._buffer) < (end := HEADER_BYTES + int.from_bytes(self._buffer[:HEADER_BYTES])):
                await trio.lowlevel.wait_readable(self._socket)
                try:
                    data = self._socket.recv(2**16)
                except OSError:
                    data = b""
                if not data:
                    raise _WorkerDied
                self._buffer += data
            kind, value, cpu_seconds = pickle.loads(self._buffer[HEADER_BYTES:end])
            del self._buffer[:end]
            if kind != "progress":
                self.busy = False
                return kind, value, cpu_seconds
            if progress:
                progress(value)

    async def stop(self) -> None:
        self._process.kill()
        self._socket.close()
        with trio.CancelScope(shield=True):
            await self._process.wait()


class WorkerPool:
    def __init__(self, size: int | None = None) -> None:
        self.size = size or len(os.sched_getaffinity(0))
        self.cpu_seconds = 0.0
        self._turns = trio.CapacityLimiter(self.size)
        self._idle: list[_Worker] = []
        self._last_used = trio.current_time()

    @property
    def queued(self) -> int:
        return self._turns.statistics().tasks_waiting

    async def run(self, work: Callable[[], R], progress: Progress | None = None) -> R:
        """Run `work` in a worker, and again in a new one if that is killed: nothing it computed has been used."""
        job = pack(work)
        async with self._turns:
            # Every idle worker may be dead, unnoticed so far.
            for _ in range(len(self._idle) + 2):
                with suppress(_WorkerDied):
                    result: R = await self._attempt(job, progress)
                    return result
        raise Unavailable("worker processes keep dying; check the memory limit and the log", "worker-died")

    async def _attempt(self, job: bytes, progress: Progress | None) -> Any:
        try:
            worker = self._idle.pop() if self._idle else await _Worker.start()
        except OSError as error:
            raise Unavailable(f"cannot start a worker process: {os_reason(error)}", "worker-died") from None
        try:
            await worker.submit(job)
            try:
                kind, value, cpu_seconds = await worker.outcome(progress)
            except trio.Cancelled:
                with trio.move_on_after(_GRACE_SECONDS, shield=True), suppress(_WorkerDied):
                    await worker.outcome(None)
                raise
        finally:
            self._last_used = trio.current_time()
            if worker.busy:
                await worker.stop()
            else:
                self._idle.append(worker)
        self.cpu_seconds += cpu_seconds
        if kind == "error":
            raise value
        return value

    async def warm(self, preload: Callable[[], object]) -> None:
        """Start the missing workers ahead of their first job; `preload` makes them import what they will need."""
        if len(self._idle) + self._turns.borrowed_tokens < self.size:
            async with trio.open_nursery() as nursery:
                for _ in range(self.size):
                    nursery.start_soon(self._try, preload)

    async def _try(self, work: Callable[[], object]) -> None:
        with suppress(Unavailable):  # the real job will meet the same error, and report it
            await self.run(work)

    async def stop_idle(self) -> None:
        while self._idle:
            await self._idle.pop().stop()

    async def retire_when_unused(self, seconds: float) -> None:
        while True:
            await trio.sleep(seconds / 4)
            if trio.current_time() - self._last_used >= seconds:
                await self.stop_idle()


@asynccontextmanager
async def open_pool(size: int | None = None) -> AsyncIterator[WorkerPool]:
    pool = WorkerPool(size)
    try:
        yield pool
    finally:
        await pool.stop_idle()
