"""The program that a worker process runs: read pickled jobs from the socket on standard input, and write back outcomes.

It imports as little as it can, and not trio, so that it starts quickly and stays small.
"""

import os
import pickle
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from ppia.errors import PpiaError, Unavailable
from ppia.service import child

_NICENESS = 3  # half the event loop's share of a core


def advance(amount: float) -> None:
    """For a job to call: tell the daemon of progress."""
    child.send(("progress", amount, 0.0))


def run_job(work: Callable[[], Any]) -> tuple[str, Any, float]:
    """Returns "result" or "error", the result or the error itself, and the CPU seconds that the work took."""
    started = time.thread_time()
    try:
        outcome = "result", work()
    except PpiaError as error:
        outcome = "error", error
    except Exception as error:  # only its type is kept, because its text might quote an element
        outcome = "error", Unavailable(f"a worker failed with {type(error).__name__}", "internal")
    return *outcome, time.thread_time() - started


def _work_on(job: bytearray) -> None:
    # Unpickling imports the job's modules, which can fail as the job can. Its time does not count as arithmetic.
    kind, value, _ = run_job(partial(pickle.loads, job))
    if kind == "error":
        child.send((kind, value, 0.0))
    else:
        child.send(run_job(value))


def serve() -> None:
    child.defer_to_daemon(_NICENESS)
    # A worker that wakes must not push the daemon's event loop off its core. A sandbox may forbid this.
    with suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    while job := child.receive_pickle():
        _work_on(job)
