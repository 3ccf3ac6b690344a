"""What the person may ask of the watch. Whatever makes it laxer needs their password, and the carrier hears of it."""

import math
import time
from contextlib import suppress
from typing import Any

import trio

from ppia.common.clock import describe_duration, timestamp
from ppia.device.connection import CONNECT_SECONDS
from ppia.errors import BadInput, Denied, Unavailable
from ppia.rhythm.blocks import BLOCK_KEYS
from ppia.service.logs import log
from ppia_agent.evidence.keyboard import Desk
from ppia_agent.keyring import RECOVERY_SECONDS
from ppia_agent.password import require_password
from ppia_agent.requests import Caller
from ppia_agent.standing import Contact
from ppia_agent.watch.watcher import Watcher

# trio's clock stops while the machine is suspended, and a pause goes on. So its end is looked for this often.
_LONGEST_SLEEP = 30.0


class Wishes:
    def __init__(self, desk: Desk, watcher: Watcher, contact: Contact) -> None:
        self._desk, self._watcher, self._contact = desk, watcher, contact
        self._is_paused = False

    async def _refuse_if_in_vain(self, caller: Caller) -> None:
        """Nobody should type a password for nothing. A carrier that is out of reach is no obstacle."""
        if idle := self._watcher.why_idle():
            raise BadInput(f"there is no watch to ask: {idle}")
        await caller.announce_deadline(RECOVERY_SECONDS + CONNECT_SECONDS)
        with suppress(Unavailable):  # This refuses a revoked device, and learns the longest pause.
            await self._desk.keyring.use(self._contact.standing)

    async def learn(self, caller: Caller) -> dict[str, Any]:
        await self._refuse_if_in_vain(caller)
        if self._desk.watch.pause_left:
            raise BadInput("nothing is learnt while the watch is paused; run 'ppia resume' first")
        await require_password("learn", caller)
        self._desk.watch.learn()
        self._desk.changed.ring()
        log.info("learning a further profile")
        return {"state": "learning", "keystrokes": (self._desk.watch.lesson_blocks_left or 0) * BLOCK_KEYS}

    async def pause(self, seconds: float, caller: Caller) -> dict[str, Any]:
        await self._refuse_if_in_vain(caller)
        longest = self._desk.keyring.file.read().longest_pause
        if longest is None:
            raise Unavailable("the carrier has never said how long a pause may be; try again when it can be reached")
        if not longest:
            raise Denied("the operator allows no pauses", "forbidden")
        if seconds > longest:
            raise BadInput(f"the operator allows pauses of {describe_duration(longest)} at most; ask for a shorter one")
        await require_password("pause", caller)
        with trio.CancelScope(shield=True):  # A caller who leaves now must not get a pause that is not reported.
            await self._contact.tell("paused", seconds=math.ceil(seconds))
            self._desk.watch.pause(seconds)
            self._is_paused = True
        self._desk.changed.ring()
        log.warning("the watch is paused for %s", describe_duration(seconds))
        return {"state": "paused", "until": timestamp(time.time() + seconds)}

    async def resume(self) -> dict[str, Any]:
        was_paused, self._is_paused = self._is_paused, False
        if was_paused:
            self._desk.watch.resume()
            log.info("the watch goes on")
            with trio.CancelScope(shield=True):
                await self._contact.tell("resumed")
        return {"state": "watching", "was_paused": was_paused}

    async def run(self) -> None:
        """Ends each pause when its time is up."""
        while True:
            if self._is_paused and not self._desk.watch.pause_left:
                await self.resume()
                continue
            with trio.move_on_after(min(self._desk.watch.pause_left, _LONGEST_SLEEP) if self._is_paused else math.inf):
                await self._desk.changed.wait()
