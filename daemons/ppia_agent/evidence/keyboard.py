"""Typing as evidence: the feed that passes the reader's blocks to the watch, and takes samples from its window."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any

import trio

from ppia.decisions.judgement import Purpose
from ppia.errors import PpiaError, printable
from ppia.features.shapes import Shape, Values
from ppia.rhythm.blocks import BLOCK_KEYS, CAUSES, Blank, Block, Cause
from ppia.rhythm.model import Model
from ppia.watch import events
from ppia_agent.evidence.feed import Feed, NotAsked, SourceHealth
from ppia_agent.evidence.learning import Learning, strongest
from ppia_agent.evidence.reader import ReaderClient
from ppia_agent.keyring import Keyring
from ppia_agent.runtime import WatchRuntime
from ppia_agent.sources.base import Source
from ppia_agent.sources.keyboard import Keyboard
from ppia_reader import messages as m

_LEFT_MEANWHILE = "the session was locked or left while the carrier decided; type on"
_SESSION_NOTES = {
    "active": "",
    "locked": "; the session is locked, so typing is dropped",
    "away": "; this person's session is not the active one, so typing is dropped",
    "absent": "; this person has no session on the reader's seat, so typing is dropped",
}


def explain_unjudged(cause: Cause) -> str:
    return f"the latest typing cannot be judged, as {CAUSES[cause]}"


class TypingFeed(Feed):
    source: Keyboard
    always_learns = True

    def __init__(
        self, feature: str, source: Keyboard, runtime: WatchRuntime, keyring: Keyring, person_uid: int
    ) -> None:
        super().__init__(feature, source)
        self._runtime = runtime
        self._keyring = keyring
        self._person_uid = person_uid
        self._reader = ReaderClient(source.socket, self._hello, runtime, self._take_block)
        self._one_verdict_at_a_time = trio.Lock()  # so that requests made together spend one attempt on a window
        self._verdict_session = 0
        runtime.send(events.WentIdle())  # Nobody has listened to this reader until now.

    def adopt(self, source: Source) -> bool:
        if not isinstance(source, Keyboard) or (source.socket, source.pause) != (self.source.socket, self.source.pause):
            return False
        self.source = source
        return True

    async def run(self) -> None:
        try:
            await self._reader.run(self.feature)
        finally:
            self._runtime.send(events.SessionChanged())  # Without the reader, the next lock would go unnoticed.

    def _hello(self) -> m.Hello:
        """Blocks must be made as the profile's were, unless they are for a new one."""
        restores_space = True
        with suppress(PpiaError):
            current = self._keyring.current
            if current and current.profile.rhythm_model and not self.learning:
                restores_space = current.profile.restores_space
        return m.Hello(m.VERSION, self._person_uid, self.source.pause, restores_space)

    def _take_block(self, block: Block | Blank, across_a_pause: bool) -> None:
        if self.learning and not isinstance(block, Blank) and self._runtime.snapshot().takes_typing:
            self.learning.add_block(self.feature, block)
        try:
            model = self.model()
        except PpiaError:  # A model that cannot be loaded stops the checks, but not the learning.
            self._runtime.changed.notify_all()
        else:
            self._runtime.send(events.Typed(block, model, across_a_pause))

    def model(self) -> Model:
        return self._keyring.model(self.source.loaded_model)

    @property
    def screen_is_locked(self) -> bool:
        return self._reader.state is not None and self._reader.state.session != "active"

    @property
    def has_open_console(self) -> bool:
        return self._reader.state is not None and self._reader.state.open_console

    def fault(self) -> str | None:
        try:
            self.model()
        except PpiaError as error:
            return str(error)
        return self._reader.fault()

    def _traits(self) -> list[str]:
        with suppress(PpiaError):
            model = self.model()
            return model.traits(self._runtime.snapshot().evidence(model))
        return []

    async def values(self, shape: Shape | None, spelling: int) -> list[Any]:
        if shape is None:
            return self._traits()
        return strongest(self._traits(), self.feature, shape)

    def health(self) -> SourceHealth:
        if fault := self.fault():
            return SourceHealth(self.feature, self.source.kind, False, printable(fault), 0)
        assert self._reader.state
        watch = self._runtime.snapshot()
        blocks = len(watch.fresh_blocks)
        full = self.model().window_blocks
        detail = "the window is full" if blocks >= full else f"the window has {blocks} of {full} blocks"
        if watch.unjudged:
            detail = f"{explain_unjudged(watch.unjudged)}; {detail}"
        detail += _SESSION_NOTES[self._reader.state.session]
        return SourceHealth(self.feature, self.source.kind, True, detail, len(self._traits()))

    def keys_left(self, learning: Learning) -> int:
        return max(0, self.source.enough_blocks - len(learning.blocks.get(self.feature, ()))) * BLOCK_KEYS

    # Verdicts.

    @asynccontextmanager
    async def vouching(self) -> AsyncIterator[None]:
        async with self._one_verdict_at_a_time:
            self._verdict_session = self._runtime.snapshot().session
            with self._runtime.sending_typing() as session:
                yield
            if session.cancelled_caught:
                raise NotAsked(_LEFT_MEANWHILE, "type-on")

    def refusal(self, purpose: Purpose, sample: Mapping[str, Values]) -> NotAsked | None:
        watch = self._runtime.snapshot()
        if not sample[self.feature] or not watch.fresh_blocks:
            if fault := self.fault():
                return NotAsked(f"{self.feature} has no typing: {fault}", "no-evidence")
            if watch.unjudged:
                return NotAsked(f"{explain_unjudged(watch.unjudged)}; type on with some text", "type-on")
            keys = max(1, self.model().window_blocks - len(watch.fresh_blocks)) * BLOCK_KEYS
            lack = "there is too little typing since the last lock or pause to tell who it is"
            return NotAsked(f"{lack}; type on for {keys} keys", "type-on")
        if purpose is Purpose.WATCH and watch.adds_up:  # Asking about the owner's window again would wash doubt away.
            return NotAsked("only the watch itself may have typing checked for its audience", "no-evidence")
        if watch.already_refused(purpose, sample):
            return NotAsked("this typing was already refused; type on, or sign in another way", "already-refused")
        return None

    def handle_decision(self, purpose: Purpose, sample: Mapping[str, Values], decision: str) -> NotAsked | None:
        if decision == "reject":
            self._runtime.send(events.SampleRefused(purpose, sample))
        if decision == "accept" and self._verdict_session != self._runtime.snapshot().session:
            return NotAsked(_LEFT_MEANWHILE, "type-on")
        return None
