"""A bounded set of worker processes, started on demand."""

import os
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

import trio

from ppia.errors import Unavailable, os_reason
from ppia.workers.child import pack
from ppia.workers.process import Progress, Worker, WorkerDied
from ppia.workers.queue import JobQueue

__all__ = ["Progress", "WorkerPool", "open_pool"]

R = TypeVar("R")

# A cancelled job may finish if it is this close: otherwise hanging up in a loop would keep the pool restarting.
_GRACE_SECONDS = 0.25
_ATTEMPTS = 3


class WorkerPool:
    def __init__(self, size: int | None = None) -> None:
        self.size = size or len(os.sched_getaffinity(0))
        self.cpu_seconds = 0.0
        self._running = 0
        self._queue = JobQueue()
        self._idle: list[Worker] = []
        self._last_used = trio.current_time()

    @property
    def queued(self) -> int:
        return len(self._queue)

    async def run(self, work: Callable[[], R], progress: Progress | None = None, *, due: float | None = None) -> R:
        """Run `work` in a worker, and again in a new one if that is killed: nothing it computed has been used.

        Waiting jobs are served by `due`, a time on the monotonic clock. Without one, a job is due now.
        """
        await trio.lowlevel.checkpoint_if_cancelled()
        job, worker = pack(work), None
        if self._running < self.size:
            self._running += 1
        else:
            worker = await self._queue.wait(job, time.monotonic() if due is None else due)
        try:
            # Every idle worker may be dead, unnoticed so far.
            for _ in range(len(self._idle) + _ATTEMPTS):
                worker = worker or await self._begin(job)
                with suppress(WorkerDied):
                    result: R = await self._result(worker, progress)
                    return result
                await worker.stop()
                worker = None
            raise Unavailable("worker processes keep dying; check the memory limit and the log", "worker-died")
        finally:
            if worker and worker.busy:
                await worker.stop()
                worker = None
            self._end_turn(worker)

    async def _begin(self, job: bytes) -> Worker:
        try:
            worker = self._idle.pop() if self._idle else await Worker.start()
        except OSError as error:
            raise Unavailable(f"cannot start a worker process: {os_reason(error)}", "worker-died") from None
        worker.begin(job)
        return worker

    async def _result(self, worker: Worker, progress: Progress | None) -> Any:
        try:
            kind, value, cpu_seconds = await worker.outcome(progress)
        except trio.Cancelled:
            with trio.move_on_after(_GRACE_SECONDS, shield=True), suppress(WorkerDied):
                await worker.outcome(None)
            raise
        self.cpu_seconds += cpu_seconds
        if kind == "error":
            raise value
        return value

    def _end_turn(self, worker: Worker | None) -> None:
        self._last_used = trio.current_time()
        if self.queued:
            self._queue.hand_over(worker)
            return
        self._running -= 1
        if worker:
            self._idle.append(worker)

    async def warm(self, preload: Callable[[], object]) -> None:
        """Start the missing workers ahead of their first job; `preload` makes them import what they will need."""
        if len(self._idle) + self._running < self.size:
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
