"""Which credentials are the device's, also after an enrolment that was cut off before its acknowledgement."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from msgspec.structs import replace

from ppia.device.authentication import probe
from ppia.device.credentials import Credentials
from ppia.errors import Denied, Unavailable
from ppia.service.logs import log
from ppia_agent.state import StateFile

R = TypeVar("R")

MAX_UNCONFIRMED = 4


class NotEnrolled(Unavailable):
    code = "not-enrolled"


class Keyring:
    def __init__(self, file: StateFile) -> None:
        self.file = file

    async def add_unconfirmed(self, credentials: Credentials) -> None:
        await self.file.update(
            lambda state: replace(state, unconfirmed=(*state.unconfirmed, credentials)[-MAX_UNCONFIRMED:])
        )

    async def confirm(self, credentials: Credentials) -> None:
        await self.file.update(lambda state: replace(state, current=credentials, unconfirmed=(), learning_since=None))
        log.info("enrolled as device %s of %s", credentials.device, credentials.user)

    async def settle(self, address: str | None, authority: bytes | None = None) -> Credentials | None:
        """Adopt an unconfirmed enrolment if its carrier committed it. With `authority`, ask only that carrier."""
        for candidate in reversed(self.file.read_or_empty().unconfirmed):
            if authority not in (None, candidate.authority):
                continue
            try:
                standing = await probe(candidate, address)
            except Denied:
                continue
            confirmed = replace(candidate, device=standing.device)
            await self.confirm(confirmed)
            return confirmed
        return None

    async def use(self, address: str | None, action: Callable[[Credentials], Awaitable[R]]) -> R:
        """Run `action` with the credentials that the carrier knows."""
        credentials = self.file.read().current or await self.settle(address)
        if credentials is None:
            raise NotEnrolled("this device is not enrolled; get an invitation from the operator and run 'ppia enroll'")
        try:
            return await action(credentials)
        except Denied:
            # They may have been replaced: by an enrolment that was cut off, or by one that finished meanwhile.
            newer = await self.settle(address) or self.file.read().current
            if newer is None or newer.key_fingerprint == credentials.key_fingerprint:
                raise
        return await action(newer)
