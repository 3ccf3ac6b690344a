"""Finishing what the watch begins at a lock: no process of the agent's may keep a copy of the typing.

The machine drops what it holds, and the runtime ends the tasks that work on typing. What is left is done here. Freed
memory needs nothing more, as `restart_with_wiped_memory` has the allocator overwrite it.
"""

import gc

from ppia.workers.pool import WorkerPool
from ppia_agent.authentication import Authenticator
from ppia_agent.runtime import WatchRuntime


async def forget_at_each_lock(runtime: WatchRuntime, authenticator: Authenticator, pool: WorkerPool) -> None:
    while True:
        while runtime.has_forgotten or runtime.is_letting_go:
            await runtime.changed.wait()
        forgettings = runtime.forgettings
        await authenticator.close_kept_connection()
        await pool.stop_idle()
        gc.collect()  # This frees what only an exception's frames still hold, and Python's own lists of spare floats.
        runtime.finish_forgetting(forgettings)
