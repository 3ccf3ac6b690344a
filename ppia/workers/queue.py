"""Jobs that wait for a worker, the one that is due soonest first."""

import heapq
import itertools
from dataclasses import dataclass

import trio

from ppia.workers.process import Worker


@dataclass
class _Waiter:
    task: trio.lowlevel.Task
    job: bytes
    worker: Worker | None = None


class JobQueue:
    def __init__(self) -> None:
        self._tickets = itertools.count()
        self._waiters: dict[int, _Waiter] = {}
        self._order: list[tuple[float, int]] = []  # a heap, which keeps the tickets of those who left until their turn

    def __len__(self) -> int:
        return len(self._waiters)

    async def wait(self, job: bytes, due: float) -> Worker | None:
        """Returns a worker that has begun the job, or None if the turn comes without one."""
        if not self._waiters:
            self._order.clear()
        ticket = next(self._tickets)
        waiter = self._waiters[ticket] = _Waiter(trio.lowlevel.current_task(), job)
        heapq.heappush(self._order, (due, ticket))

        def leave(raise_cancel: object) -> trio.lowlevel.Abort:
            del self._waiters[ticket]
            return trio.lowlevel.Abort.SUCCEEDED

        await trio.lowlevel.wait_task_rescheduled(leave)
        return waiter.worker

    def hand_over(self, worker: Worker | None) -> None:
        """The next job begins now, not when its task wakes: on a busy event loop that is milliseconds later."""
        waiter = None
        while waiter is None:
            waiter = self._waiters.pop(heapq.heappop(self._order)[1], None)
        if worker:
            worker.begin(waiter.job)
        waiter.worker = worker
        trio.lowlevel.reschedule(waiter.task)
