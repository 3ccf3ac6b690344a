"""Typing as evidence: the feed that listens to the keyboard reader, and tells the watch's machine what it hears.

The machine, in `ppia.decisions.watch`, keeps the window of recent typing and says whether it vouches for anybody.
"""

import math
import socket
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any, get_args

import trio

from ppia.common.clock import SuspendDetector, boot_seconds
from ppia.common.tasks import Bell, open_nursery
from ppia.decisions.judgement import Purpose
from ppia.decisions.watch import Watch
from ppia.errors import PpiaError, os_reason, printable
from ppia.features.shapes import Shape, Values
from ppia.rhythm.blocks import BLOCK_KEYS, CAUSES, STATISTICS, STATISTICS_VERSION, Blank, Block
from ppia.rhythm.model import Model
from ppia.service.logs import log
from ppia.wire.channel import Disconnected, FrameStream
from ppia.wire.messages import from_document, to_document
from ppia_agent.evidence.feed import Feed, NotAsked, SourceHealth
from ppia_agent.evidence.learning import Learning, strongest
from ppia_agent.keyring import Keyring
from ppia_agent.sources.base import Source, SourceFault
from ppia_agent.sources.keyboard import Keyboard
from ppia_reader import messages as m

_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 0.1, 2.0
_FRESH_PAUSES = 5
_FROM_READER: dict[str, type[m.FromReader]] = {kind.__name__.lower(): kind for kind in get_args(m.FromReader)}
_SESSION_NOTES = {
    "active": "",
    "locked": "; the session is locked, so typing is dropped",
    "away": "; this person's session is not the active one, so typing is dropped",
    "absent": "; this person has no session on the reader's seat, so typing is dropped",
}


class Desk:
    """One person's place at the machine. It gives the watch a clock, and outlasts any change of the config."""

    def __init__(self, keyring: Keyring, person_uid: int) -> None:
        self.keyring, self.person_uid = keyring, person_uid
        self.feed: TypingFeed | None = None
        self.changed = Bell()  # rings when the watch has been told something, or anything else here has changed
        self._watch = Watch()
        self._suspend = SuspendDetector()

    @property
    def watch(self) -> Watch:
        """The machine, brought up to the present. The reader reports a suspend too, unless it hangs."""
        if self._suspend.happened():
            self._watch.session_changed()
        self._watch.advance(boot_seconds())
        return self._watch

    def password_given(self) -> None:
        """For a locker that logind knows nothing of. What was typed into it must not count."""
        self.start_afresh()
        self.watch.password_given()

    def start_afresh(self) -> None:
        self.watch.start_afresh()
        self.changed.ring()


class TypingFeed(Feed):
    source: Keyboard
    always_learns = True

    def __init__(self, feature: str, source: Keyboard, desk: Desk) -> None:
        super().__init__(feature, source)
        self._desk = desk
        self._reader: m.State | None = None
        self._fault = "not connected to the keyboard reader yet"
        self._one_verdict_at_a_time = trio.Lock()  # so that requests made together spend one attempt on a window
        self._sitting = 0
        desk.feed, desk.watch.patience = self, source.pause + m.activity_interval(source.pause)
        desk.watch.went_quiet()
        self.adopt(source)

    def adopt(self, source: Source) -> bool:
        if not isinstance(source, Keyboard) or (source.socket, source.pause) != (self.source.socket, self.source.pause):
            return False
        self.source, self._desk.watch.fresh = source, source.fresh or _FRESH_PAUSES * source.pause
        return True

    def model(self) -> Model:
        return self._desk.keyring.model(self.source.loaded_model)

    @property
    def screen_is_locked(self) -> bool:
        return self._reader is not None and self._reader.session != "active"

    def fault(self) -> str | None:
        try:
            self.model()
        except PpiaError as error:
            return str(error)
        if self._reader is None:
            return self._fault
        if self._reader.session == "unknown":
            return "the keyboard reader cannot ask logind whose typing it sees; see the reader's log"
        if self._reader.session == "elsewhere":
            return "this person sits at another seat than the keyboard reader's; see --seat of 'ppia-agent keyboard'"
        return None if self._reader.keyboards else "the keyboard reader can read no keyboard; see its log"

    def _traits(self) -> list[str]:
        with suppress(PpiaError):
            model = self.model()
            return model.traits(self._desk.watch.evidence(model))
        return []

    async def values(self, shape: Shape | None, spelling: int) -> list[Any]:
        return self._traits() if shape is None else strongest(self._traits(), self.feature, shape)

    def health(self) -> SourceHealth:
        if fault := self.fault():
            return SourceHealth(self.feature, self.source.kind, False, printable(fault), 0)
        assert self._reader
        blocks, full = len(self._desk.watch.fresh_blocks()), self.model().window_blocks
        detail = "the window is full" if blocks >= full else f"the window has {blocks} of {full} blocks"
        if cause := self._desk.watch.window.unjudged:
            detail = f"the latest typing cannot be judged, as {CAUSES[cause]}; {detail}"
        detail += _SESSION_NOTES[self._reader.session]
        return SourceHealth(self.feature, self.source.kind, True, detail, len(self._traits()))

    def keys_left(self, learning: Learning) -> int:
        return max(0, self.source.enough_blocks - len(learning.blocks.get(self.feature, ()))) * BLOCK_KEYS

    # Verdicts.

    @asynccontextmanager
    async def vouching(self) -> AsyncIterator[None]:
        async with self._one_verdict_at_a_time:
            self._sitting = self._desk.watch.sitting
            yield

    def refusal(self, purpose: Purpose, sample: Mapping[str, Values]) -> NotAsked | None:
        watch = self._desk.watch
        if not sample[self.feature] or not watch.fresh_blocks():
            if fault := self.fault():
                return NotAsked(f"{self.feature} has no typing: {fault}", "no-evidence")
            if cause := watch.window.unjudged:
                return NotAsked(
                    f"the latest typing cannot be judged, as {CAUSES[cause]}; type on with some text", "type-on"
                )
            keys = max(1, self.model().window_blocks - len(watch.fresh_blocks())) * BLOCK_KEYS
            lack = "there is too little typing since the last lock or pause to tell who it is"
            return NotAsked(f"{lack}; type on for {keys} keys", "type-on")
        if purpose is Purpose.WATCH and watch.adds_up:  # Asking about the owner's window again would wash doubt away.
            return NotAsked("only the watch itself may have typing checked for its audience", "no-evidence")
        if watch.already_refused(purpose, sample):
            return NotAsked("this typing was already refused; type on, or sign in another way", "already-refused")
        return None

    def hear(self, purpose: Purpose, sample: Mapping[str, Values], decision: str) -> NotAsked | None:
        if decision == "reject":
            self._desk.watch.note_refusal(purpose, sample)
        if decision == "accept" and self._sitting != self._desk.watch.sitting:
            return NotAsked("the session was locked or left while the carrier decided; type on", "type-on")
        return None

    # The connection to the reader.

    async def run(self) -> None:
        retry = _FIRST_RETRY_SECONDS
        while True:
            try:
                await self._listen()
            except PpiaError as error:
                if str(error) != self._fault or self._reader:
                    log.warning("source %s: %s", self.feature, error)
                self._fault = str(error)
            retry = _FIRST_RETRY_SECONDS if self._reader else min(2 * retry, _LONGEST_RETRY_SECONDS)
            self._reader = None
            self._desk.watch.went_quiet()
            self._desk.changed.ring()
            await trio.sleep(retry)

    async def _listen(self) -> None:
        path = self.source.socket
        with trio.socket.socket(socket.AF_UNIX) as connection:
            try:
                await connection.connect(path)
                frames = FrameStream(trio.SocketStream(connection), "keyboard reader")
                self._desk.watch.reader_restarted()
                await frames.send(to_document(m.Hello(m.VERSION, self._desk.person_uid, self.source.pause)))
                async with open_nursery() as nursery:
                    nursery.start_soon(self._send_restarts, frames)
                    while True:
                        self._hear(from_document(await frames.receive(), _FROM_READER))
                        self._desk.changed.ring()
            except PermissionError:
                raise SourceFault(f"only a guarded agent may use {path}; see 'ppia-agent guard --help'") from None
            except OSError as error:
                raise SourceFault(
                    f"cannot reach the keyboard reader at {path} ({os_reason(error)}); start it"
                ) from None
            except Disconnected:
                raise SourceFault("the keyboard reader hung up; see its log") from None

    async def _send_restarts(self, frames: FrameStream) -> None:
        sent_in = None
        while True:
            if (watch := self._desk.watch).restarting and watch.sitting != sent_in:
                sent_in = watch.sitting
                await frames.send(to_document(m.Restart()))
            else:
                await self._desk.changed.wait()

    def _hear(self, message: m.FromReader) -> None:
        watch = self._desk.watch
        match message:
            case m.Refusal():
                raise SourceFault(f"the keyboard reader refuses: {message.detail}")
            case m.State() if message.statistics != STATISTICS_VERSION:
                raise SourceFault("the keyboard reader is of another release than this agent; restart both")
            case m.State():
                self._reader = message
                if message.session == "locked":
                    watch.screen_locked()
                elif message.session == "active":
                    watch.screen_opened()
                elif message.session in ("absent", "elsewhere"):
                    watch.logged_out()
            case m.Break(cause="restart"):
                watch.reader_restarted()
            case m.Break(cause="session"):
                watch.session_changed()
            case m.Break():
                watch.went_quiet()
            case m.Activity():
                watch.moved()
            case m.Sums(sums=sums, counts=counts):
                if not (len(sums) == len(counts) == STATISTICS and all(map(math.isfinite, sums))):
                    raise SourceFault("the keyboard reader sent a malformed block; check that this is its socket")
                if self.learning and watch.listens:
                    self.learning.add_block(self.feature, Block(sums, counts))
                self._typed(Block(sums, counts), across_a_pause=message.across_a_pause)
            case m.Unjudged(cause):
                self._typed(Blank(cause), across_a_pause=False)

    def _typed(self, block: Block | Blank, *, across_a_pause: bool) -> None:
        with suppress(PpiaError):  # A model that cannot be loaded stops the checks, but not the learning.
            self._desk.watch.typed(block, self.model(), across_a_pause=across_a_pause)
