"""An application's copy of the carrier's public keys, so that checking a verdict seldom needs a request.

The copy is fetched again each minute, which is how a withdrawn key stops being trusted. If the carrier does not answer
at once, the copy serves on, but only for a short while: otherwise a thief with a withdrawn key would need only to keep
the application from reaching the carrier.
"""

import math
import threading
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Generic, TypeVar

from ppia.errors import PpiaError

FRESH_SECONDS = 60
KEEP_SECONDS = 600
# While there is a copy to fall back on, a request gets this long, and the next one waits for `RETRY_SECONDS`.
REFRESH_TIMEOUT_SECONDS = 1.0
RETRY_SECONDS = 10
_POLL_SECONDS = 0.01

Keys = TypeVar("Keys")


class KeyCache(Generic[Keys]):
    """Threads and tasks may share one. It does no I/O but through `download`, which takes a timeout, and `sleep`."""

    def __init__(
        self,
        download: Callable[[float], Awaitable[Keys]],
        sleep: Callable[[float], Awaitable[None]],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._download = download
        self._sleep = sleep
        self._clock = clock
        self._keys: Keys
        self._asked_at = -math.inf  # when the request for `_keys` began
        self._refreshed_at = -math.inf  # when the latest refresh ended, well or badly
        self._storing = threading.Lock()
        self._refreshing = threading.Lock()

    async def fetch(self, timeout: float = math.inf) -> Keys:
        """The keys as the carrier has them now."""
        asked_at = self._clock()
        keys = await self._download(timeout)
        with self._storing:
            if asked_at >= self._asked_at:  # A slow answer must not bring back keys that a later one has withdrawn.
                self._keys = keys
                self._asked_at = asked_at
        return keys

    async def current(self) -> Keys:
        """Keys that are recent enough to trust. This raises only if there are none, and the carrier gives none."""
        age = self._clock() - self._asked_at
        if age > KEEP_SECONDS:
            return await self.fetch()
        if age > FRESH_SECONDS:
            return await self.refreshed()
        return self._keys

    async def refreshed(self) -> Keys:
        """Newer keys than `current` gave, if they can be had at once.

        Anybody can send a token with an unknown key, so callers share one request, and the rate is limited.
        """
        give_up_at = self._clock() + REFRESH_TIMEOUT_SECONDS
        # Waiting on the lock would stop an event loop, and no one kind of event wakes threads and tasks alike.
        while not self._refreshing.acquire(blocking=False):
            if self._clock() >= give_up_at:
                return self._keys
            await self._sleep(_POLL_SECONDS)
        try:
            if self._clock() - self._refreshed_at >= RETRY_SECONDS:
                with suppress(PpiaError):
                    await self.fetch(REFRESH_TIMEOUT_SECONDS)
                self._refreshed_at = self._clock()
        finally:
            self._refreshing.release()
        return self._keys
