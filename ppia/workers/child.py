"""A worker's side: read pickled jobs from the socket on standard input, and write back each outcome."""

import os
import pickle
import signal
import time
from typing import Any

from ppia.errors import PpiaError, Unavailable

HEADER_BYTES = 4


def pack(message: Any) -> bytes:
    payload = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return len(payload).to_bytes(HEADER_BYTES) + payload


def _send(kind: str, value: Any, cpu_seconds: float = 0.0) -> None:
    data = memoryview(pack((kind, value, cpu_seconds)))
    try:
        while data:
            data = data[os.write(0, data) :]
    except OSError:
        os._exit(0)  # the daemon is gone


def advance(amount: float) -> None:
    """For a job to call: tell the daemon of progress."""
    _send("progress", amount)


def serve() -> None:
    # The daemon decides when work stops, also when a signal goes to its whole process group.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    jobs = os.fdopen(0, "rb")
    while True:
        try:
            job = jobs.read(int.from_bytes(jobs.read(HEADER_BYTES)))
        except OSError:
            return
        if not job:
            return
        started = time.process_time()
        try:
            outcome = "result", pickle.loads(job)()
        except PpiaError as error:
            outcome = "error", error
        except Exception as error:  # its text might quote an element
            outcome = "error", Unavailable(f"a worker failed with {type(error).__name__}", "internal")
        _send(*outcome, time.process_time() - started)
