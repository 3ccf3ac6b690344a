"""The client of the keyboard reader. It turns the reader's messages into the watch's events."""

import math
import socket
from collections.abc import Callable
from typing import get_args

import trio

from ppia.common.backoff import Backoff
from ppia.common.tasks import open_nursery
from ppia.errors import PpiaError, os_reason
from ppia.rhythm.blocks import STATISTICS, STATISTICS_VERSION, Blank, Block
from ppia.service.logs import log
from ppia.watch import events
from ppia.watch.session import Opening
from ppia.wire.channel import Disconnected, FrameStream
from ppia.wire.messages import from_document, to_document
from ppia_agent.runtime import WatchRuntime
from ppia_agent.sources.base import SourceFault
from ppia_reader import messages as m

_FROM_READER: dict[str, type[m.FromReader]] = {kind.__name__.lower(): kind for kind in get_args(m.FromReader)}
_SESSION_EVENTS: dict[m.Presence, events.WatchEvent] = {
    "locked": events.ScreenLocked(),
    "absent": events.LoggedOut(),
    "elsewhere": events.LoggedOut(),
}
_BREAK_EVENTS: dict[str, events.WatchEvent] = {
    "session": events.SessionChanged(),
    "pause": events.WentIdle(),
}
_BLINDNESS: dict[m.Blindness, str] = {
    "no-keyboard": "the keyboard reader can read no keyboard; see its log",
    "unreadable": "the keyboard reader cannot read a keyboard; see its log",
    "grabbed": "a program, such as a virtual machine, keeps the keyboard to itself, so no typing is seen",
}


class ReaderClient:
    def __init__(
        self,
        path: str,
        hello: Callable[[], m.Hello],
        runtime: WatchRuntime,
        on_block: Callable[[Block | Blank, bool], None],
    ) -> None:
        """`on_block` is called with each block or blank, and with whether it began before a pause."""
        self.state: m.State | None = None  # while it is connected
        self._path = path
        self._hello = hello
        self._runtime = runtime
        self._on_block = on_block
        self._why_disconnected = "not connected to the keyboard reader yet"
        self._opening: Opening = "unseen"  # for the message that follows an `Opened`
        self._delays_sleep = False

    def fault(self) -> str | None:
        """Why no typing can come."""
        if self.state is None:
            return self._why_disconnected
        if self.state.session == "unknown":
            return "the keyboard reader cannot ask logind whose typing it sees; see the reader's log"
        if self.state.session == "elsewhere":
            return "this person sits at another seat than the keyboard reader's; see --seat of 'ppia-agent keyboard'"
        if self.state.blindness:
            return _BLINDNESS[self.state.blindness]
        return None

    async def run(self, feature: str) -> None:
        """Stay connected, until cancelled. The log names the source by its `feature`."""
        backoff = Backoff(first=0.1, longest=2.0)
        while True:
            try:
                await self._listen()
            except PpiaError as error:
                if str(error) != self._why_disconnected or self.state:
                    log.warning("source %s: %s", feature, error)
                self._why_disconnected = str(error)
            if self.state:
                backoff.reset()
                self._runtime.send(events.SessionChanged())  # A lock would now go unnoticed.
            self.state = None
            self._runtime.send(events.WentIdle())
            await trio.sleep(backoff.next_delay())

    async def _listen(self) -> None:
        path = self._path
        with trio.socket.socket(socket.AF_UNIX) as connection:
            try:
                await connection.connect(path)
                frames = FrameStream(trio.SocketStream(connection), "keyboard reader")
                self._runtime.send(events.ReaderRestarted())
                hello = self._hello()
                await frames.send(to_document(hello))
                async with open_nursery() as nursery:
                    nursery.start_soon(self._send_requests, frames, hello)
                    while True:
                        self._handle(from_document(await frames.receive(), _FROM_READER))
            except PermissionError:
                raise SourceFault(f"only a guarded agent may use {path}; see 'ppia-agent guard --help'") from None
            except OSError as error:
                raise SourceFault(
                    f"cannot reach the keyboard reader at {path} ({os_reason(error)}); start it"
                ) from None
            except Disconnected:
                raise SourceFault("the keyboard reader hung up; see its log") from None

    async def _send_requests(self, frames: FrameStream, hello: m.Hello) -> None:
        """Tell the reader when the watch has discarded the typing, when `hello` changes, and when sleep may come."""
        sent_in_session = None
        while True:
            if (session := self._session_to_restart()) not in (None, sent_in_session):
                sent_in_session = session
                await frames.send(to_document(m.Restart()))
            elif self._hello() != hello:
                hello = self._hello()
                await frames.send(to_document(hello))
            elif self._delays_sleep and self._runtime.has_forgotten:
                self._delays_sleep = False
                await frames.send(to_document(m.Forgotten()))
            else:
                await self._runtime.changed.wait()

    def _session_to_restart(self) -> int | None:
        watch = self._runtime.snapshot()
        return watch.session if watch.awaits_restart else None

    def _take_opening(self) -> Opening:
        opening = self._opening
        self._opening = "unseen"
        return opening

    def _handle(self, message: m.FromReader) -> None:
        match message:
            case m.Refusal():
                raise SourceFault(f"the keyboard reader refuses: {message.detail}")
            case m.State() if message.statistics != STATISTICS_VERSION:
                raise SourceFault("the keyboard reader is of another release than this agent; restart both")
            case m.State(past_the_lock=True):  # Switching to an open console takes no password, so it is no unlock.
                self.state = message
                self._runtime.send(events.Tick())
            case m.State(session="active"):
                self.state = message
                self._runtime.send(events.ScreenUnlocked(self._take_opening()))
            case m.State():
                self.state = message
                # Any other state is no event for the watch, but `send` also wakes whoever follows the status.
                self._runtime.send(_SESSION_EVENTS.get(message.session, events.Tick()))
            case m.Opened(by):
                self._opening = by
            case m.Sleep():
                self._delays_sleep = True
                self._runtime.send(events.Suspended())
            case m.Break("restart"):
                self._runtime.send(events.ReaderRestarted(self._take_opening()))
            case m.Break(cause):
                self._runtime.send(_BREAK_EVENTS[cause])
            case m.Activity():
                self._runtime.send(events.Moved())
            case m.Sums(sums, counts, across_a_pause):
                if not (len(sums) == len(counts) == STATISTICS and all(map(math.isfinite, sums))):
                    raise SourceFault("the keyboard reader sent a malformed block; check that this is its socket")
                self._on_block(Block(sums, counts), across_a_pause)
            case m.Unjudged(cause):
                self._on_block(Blank(cause), False)
