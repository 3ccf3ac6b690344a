"""Starting, talking to and stopping a daemon's child process: a worker, or the carrier's console.

The child's standard input is a socket, and `child.py` is its end of it. A child ends when that socket closes, so none
outlives a daemon that is killed. When to start one, or to start it again, is left to the caller.
"""

import pickle
import socket
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Self

import trio

from ppia.service.child import HEADER_BYTES


class ChildDied(Exception):
    pass


class Supervisor:
    """Looks after one child. Its socket is bare: a trio stream yields at every call, which leaves a worker idle."""

    def __init__(self, process: trio.Process, connection: socket.socket) -> None:
        self._process = process
        self._socket = connection
        self._unsent = memoryview(b"")
        self._received = bytearray()

    @classmethod
    async def start(cls, module: str, descriptors: Sequence[int] = ()) -> Self:
        """Run a Python module, which inherits the `descriptors` and has their numbers as its arguments."""
        command = [sys.executable, "-P", "-m", module, *map(str, descriptors)]
        ours, theirs = socket.socketpair()
        with theirs, trio.CancelScope(shield=True):
            try:
                process = await trio.lowlevel.open_process(
                    command, stdin=theirs.fileno(), stdout=subprocess.DEVNULL, pass_fds=descriptors
                )
            except OSError:
                ours.close()
                raise
        ours.setblocking(False)
        return cls(process, ours)

    def begin_sending(self, packed: bytes) -> None:
        """Send what fits of a message from `child.pack`. `finish_sending` sends the rest, and meets any error again."""
        self._unsent = memoryview(packed)
        with suppress(OSError):
            self._send_some()

    def _send_some(self) -> None:
        sent = self._socket.send(self._unsent)
        self._unsent = self._unsent[sent:] or memoryview(b"")  # an empty slice would keep the message, and its secrets

    async def finish_sending(self) -> None:
        try:
            while self._unsent:
                await trio.lowlevel.wait_writable(self._socket)
                with suppress(BlockingIOError):
                    self._send_some()
        except OSError:
            raise ChildDied from None

    def _message_end(self) -> int:
        return HEADER_BYTES + int.from_bytes(self._received[:HEADER_BYTES])

    async def receive(self) -> Any:
        """The child's next message. A call that is cancelled loses nothing."""
        while len(self._received) < self._message_end():
            await trio.lowlevel.wait_readable(self._socket)
            try:
                data = self._socket.recv(2**16)
            except OSError:
                raise ChildDied from None
            if not data:
                raise ChildDied
            self._received += data
        end = self._message_end()
        message = pickle.loads(self._received[HEADER_BYTES:end])
        del self._received[:end]
        return message

    async def wait(self) -> int:
        """Wait for the child to end by itself, and return its exit status."""
        return await self._process.wait()

    async def stop(self) -> None:
        self._process.kill()
        self._socket.close()
        with trio.CancelScope(shield=True):
            await self._process.wait()
