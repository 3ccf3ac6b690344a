"""The *books* are what one carrier has only once, however many processes serve: its limits on load, and its counts.

The first process keeps them, as the `Carrier`. A session in a helper reaches them over a socket.
"""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Protocol

from msgspec import Struct

from ppia.common.tasks import deadline


class Judged(Struct, frozen=True, tag=True):
    suite: str
    seconds: float
    locked_out: bool
    failed_watch: bool  # An alarm may now be waiting for its time.


class Ended(Struct, frozen=True, tag=True):
    outcome: str


class Books(Protocol):
    def admitted(self, peer: bytes, cpu_seconds: float) -> AbstractAsyncContextManager[None]:
        """Wrap a session in this. It raises `Unavailable`, as "busy", if that would pass a limit."""

    def record(self, entry: Judged | Ended) -> None: ...


@asynccontextmanager
async def open_session(books: Books, peer: bytes, cpu_seconds: float, seconds: float, what: str) -> AsyncIterator[None]:
    """Admit a session, and give it `seconds` in which to finish `what` it does."""
    with deadline(seconds, what):
        async with books.admitted(peer, cpu_seconds):
            yield
