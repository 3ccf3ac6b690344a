"""The person's commands to the watch. Whatever makes it laxer needs their password, and the carrier learns of it."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import trio

from ppia.common.clock import describe_duration, timestamp
from ppia.device.connection import CONNECT_SECONDS
from ppia.errors import BadInput, Denied, Unavailable
from ppia.rhythm.blocks import BLOCK_KEYS
from ppia.service.logs import log
from ppia.watch.events import LearnRequested, LockTried, PauseRequested, ResumeRequested
from ppia_agent.keyring import RECOVERY_SECONDS, Keyring
from ppia_agent.outbox import Outbox
from ppia_agent.password import require_password
from ppia_agent.requests import Caller
from ppia_agent.runtime import WatchRuntime
from ppia_agent.standing import StatusClient
from ppia_agent.watch.carrier import CarrierClient
from ppia_agent.watch.locking import Locker


@dataclass(frozen=True)
class WatchCommands:
    runtime: WatchRuntime
    keyring: Keyring
    carrier: CarrierClient
    status_client: StatusClient
    locker: Locker
    outbox: Outbox

    async def _refuse_if_in_vain(self, caller: Caller) -> None:
        """Spare the person a password that is for nothing. A carrier that is out of reach is no obstacle."""
        if idle := self.carrier.why_idle():
            raise BadInput(f"there is no watch to ask: {idle}")
        await caller.announce_deadline(RECOVERY_SECONDS + CONNECT_SECONDS)
        with suppress(Unavailable):  # This refuses a revoked device, and learns the longest pause.
            await self.keyring.use(self.status_client.standing)

    async def learn(self, caller: Caller) -> dict[str, Any]:
        await self._refuse_if_in_vain(caller)
        if self.runtime.snapshot().pause_left:
            raise BadInput("nothing is learnt while the watch is paused; run 'ppia resume' first")
        await require_password("learn", caller)
        self.runtime.send(LearnRequested())
        log.info("learning a further profile")
        blocks_left = self.runtime.snapshot().training_blocks_left or 0
        return {"state": "learning", "keystrokes": blocks_left * BLOCK_KEYS}

    async def pause(self, seconds: float, caller: Caller) -> dict[str, Any]:
        await self._refuse_if_in_vain(caller)
        longest = self.keyring.file.read().longest_pause
        if longest is None:
            raise Unavailable("the carrier has never said how long a pause may be; try again when it can be reached")
        if not longest:
            raise Denied("the operator allows no pauses", "forbidden")
        if seconds > longest:
            raise BadInput(f"the operator allows pauses of {describe_duration(longest)} at most; ask for a shorter one")
        await require_password("pause", caller)
        with trio.CancelScope(shield=True):  # A caller who leaves now must not get a pause that is not reported.
            await self.outbox.post("paused", seconds=math.ceil(seconds))
            self.runtime.send(PauseRequested(seconds))
        log.warning("the watch is paused for %s", describe_duration(seconds))
        return {"state": "paused", "until": timestamp(time.time() + seconds)}

    def resume(self) -> dict[str, Any]:
        was_paused = self.runtime.snapshot().pause_left > 0
        self.runtime.send(ResumeRequested())
        return {"state": "watching", "was_paused": was_paused}

    async def report(self) -> dict[str, Any]:
        """Say "that was not me". It makes nothing laxer, so it needs no password, and no carrier until later."""
        if self.keyring.file.read().current is None:
            raise BadInput("this device is not enrolled, so there is nobody to report to")
        with trio.CancelScope(shield=True):
            await self.outbox.post("report")
        log.warning("the latest alarm was reported as somebody else's")
        return {"state": "reported"}

    async def try_lock(self) -> dict[str, Any]:
        self.runtime.send(LockTried())
        result = await self.locker.try_lock()
        return {"outcome": result.outcome, "detail": result.detail}
