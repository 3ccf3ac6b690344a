"""What the first process and a helper say to each other, over pairs of sockets that nobody else can reach.

A helper has one line for itself, on which it is passed connections and sends its pulse. Each connection comes with a
line of its own. Closing a line ends what it stands for, so a process that is killed leaves nothing held in the other.
"""

import socket
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, Self

import msgspec
import trio
from msgspec import Struct

from ppia.features.policy import Policy
from ppia_carrier.books import Ended, Judged
from ppia_carrier.config import Config
from ppia_carrier.metrics import Vitals

PULSE_SECONDS = 1.0
_MOST_BYTES = 4096


class Brief(NamedTuple):
    """What a helper serves by, for all of its life. It is pickled to the helper's standard input."""

    config: Config
    policy: Policy
    policy_id: str
    key_check: str
    verbose: bool


class Pulse(Struct, frozen=True, tag=True):
    vitals: Vitals
    lags: list[float]


class Admit(Struct, frozen=True, tag=True):
    peer: bytes
    cpu_seconds: float


class Ruling(Struct, frozen=True, tag=True):
    """The answer to `Admit`."""

    refusal: str | None


Note = Pulse | Admit | Ruling | Judged | Ended
_decode = msgspec.msgpack.Decoder(Note).decode


class Line:
    def __init__(self, end: socket.socket) -> None:
        end.setblocking(False)
        self._end = end

    @classmethod
    def open(cls) -> tuple[Self, socket.socket]:
        """Our end, and the one to give away."""
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        return cls(ours), theirs

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._end.close()

    def send(self, note: Note) -> None:
        """It never waits. If the other end has long stopped reading, the line is ended, so that no note is skipped."""
        try:
            self._end.send(msgspec.msgpack.encode(note))
        except OSError:
            self.say_no_more()

    def say_no_more(self) -> None:
        with suppress(OSError):
            self._end.shutdown(socket.SHUT_WR)

    async def receive(self) -> Note | None:
        """None once the other end has closed."""
        await trio.lowlevel.wait_readable(self._end)
        try:
            data = self._end.recv(_MOST_BYTES)
        except OSError:
            return None
        return _decode(data) if data else None

    def pass_sockets(self, descriptors: Sequence[int]) -> None:
        socket.send_fds(self._end, [b"\0"], descriptors)

    async def receive_sockets(self, count: int) -> list[socket.socket] | None:
        """None once the other end has closed. A process that is out of descriptors gets fewer than `count`."""
        await trio.lowlevel.wait_readable(self._end)
        try:
            data, descriptors, _, _ = socket.recv_fds(self._end, 1, count)
        except OSError:
            return None
        return [socket.socket(fileno=each) for each in descriptors] if data else None
