"""A child process's end of the socket to its daemon, which `supervisor.py` has made its standard input.

A message is a pickle, after its length. Only these two processes can reach the socket, so each trusts what it reads.
trio is not imported here, so that a worker starts quickly and stays small.
"""

import os
import pickle
import signal
from contextlib import suppress
from typing import Any

HEADER_BYTES = 4
DESCRIPTOR = 0


def pack(message: Any) -> bytes:
    payload = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return len(payload).to_bytes(HEADER_BYTES) + payload


def defer_to_daemon(niceness: int) -> None:
    """Call this first. The daemon goes first on full cores, and alone acts on a signal to the whole process group."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    with suppress(OSError):  # The service's sandbox may forbid it.
        os.nice(niceness)


def _read(size: int) -> bytearray:
    data = bytearray()
    while len(data) < size:
        chunk = os.read(DESCRIPTOR, min(size - len(data), 2**16))
        if not chunk:
            raise EOFError
        data += chunk
    return data


def receive_pickle() -> bytearray | None:
    """Block until the next message is whole. Returns None once the daemon is gone."""
    try:
        size = int.from_bytes(_read(HEADER_BYTES))
        return _read(size)
    except (EOFError, OSError):
        return None


def send(message: Any) -> None:
    """If the daemon is gone, this ends the process."""
    unsent = memoryview(pack(message))
    try:
        while unsent:
            sent = os.write(DESCRIPTOR, unsent)
            unsent = unsent[sent:]
    except OSError:
        os._exit(0)
