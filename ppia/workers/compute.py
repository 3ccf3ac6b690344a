"""The suites' `Compute` on a worker pool: each batch of elements is a task in a nursery."""

import itertools
import math
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from ppia import tasks
from ppia.workers.pool import Progress, WorkerPool

T = TypeVar("T")
R = TypeVar("R")

# Below this, the trip to a worker costs the event loop more than the work would.
_TRIVIAL_SECONDS = 0.0003
# Short enough that sessions take turns and that abandoned work ends soon.
_BATCH_SECONDS = 0.1


class PooledCompute:
    def __init__(self, pool: WorkerPool, progress: Progress | None = None) -> None:
        self._pool = pool
        self._progress = progress

    async def call(self, work: Callable[[], R], seconds: float) -> R:
        result = work() if seconds < _TRIVIAL_SECONDS else await self._pool.run(work)
        if self._progress:
            self._progress(seconds)
        return result

    async def map(self, work: Callable[[Sequence[T]], R], items: Sequence[T], seconds_each: float) -> list[R]:
        if not items:
            return []
        seconds = len(items) * seconds_each
        # When other sessions already fill the cores, splitting small work only adds overhead.
        lanes = 1 if self._pool.queued else max(1, min(self._pool.size, int(seconds / (2 * _TRIVIAL_SECONDS))))
        count = min(len(items), lanes * math.ceil(seconds / lanes / _BATCH_SECONDS))
        bounds = enumerate(itertools.pairwise(len(items) * part // count for part in range(count + 1)))
        results: dict[int, R] = {}

        async def lane() -> None:
            for index, (start, end) in bounds:
                results[index] = await self.call(partial(work, items[start:end]), (end - start) * seconds_each)

        # At most one waiting batch for each worker, so that a large session cannot fill the queue.
        await tasks.gather(*[lane] * min(count, self._pool.size))
        return [results[index] for index in range(count)]

    async def gather(self, *work: Callable[[], Awaitable[Any]]) -> list[Any]:
        return await tasks.gather(*work)
