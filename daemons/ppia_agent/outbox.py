"""The outbox keeps news, such as a lock without the carrier, in the state file until the carrier has taken it."""

import time
from collections.abc import Collection
from contextlib import suppress
from typing import Any

from msgspec.structs import replace

from ppia.common.tasks import Condition
from ppia.errors import PpiaError
from ppia.service.logs import log
from ppia.wire.messages import News
from ppia_agent.keyring import Keyring, State

MOST_KEPT_NEWS = 200


class Outbox:
    def __init__(self, keyring: Keyring, changed: Condition) -> None:
        self._keyring = keyring
        self._changed = changed
        self._unsaved: list[News] = []  # for as long as the state file cannot be written

    def _saved(self) -> State:
        with suppress(PpiaError):
            return self._keyring.file.read()
        return State()

    def pending(self) -> list[News]:
        """What the carrier has yet to take, oldest first."""
        return sorted({*self._saved().news, *self._unsaved}, key=lambda each: each.number)

    async def post(self, kind: str, **details: Any) -> None:
        """Save news for the carrier. A device that is not enrolled has nobody to send it to, and drops it."""
        now = time.time()
        last = max([self._saved().last_news, *(each.number for each in self._unsaved)])
        # From the clock, so that the numbers also rise after the state file was put back from a backup.
        news = News(max(last + 1, int(now * 1000)), max(0, int(now)), kind, **details)
        adding = [*self._unsaved, news][-MOST_KEPT_NEWS:]
        self._unsaved = adding

        def add(state: State) -> State:
            new = [each for each in adding if each.number > state.last_news]
            return replace(state, news=(*state.news, *new)[-MOST_KEPT_NEWS:], last_news=news.number)

        try:
            if self._keyring.current:
                await self._keyring.file.update(add)
                self._unsaved = [each for each in self._unsaved if each not in self._saved().news]
            else:
                self._unsaved = []
        except PpiaError as error:
            log.warning("a restart would lose news for the carrier: %s", error)
        self._changed.notify_all()

    async def remove(self, taken: Collection[News]) -> None:
        """Strike off what the carrier has taken."""
        self._unsaved = [each for each in self._unsaved if each not in taken]

        def without(state: State) -> State:
            return replace(state, news=tuple(each for each in state.news if each not in taken))

        if any(each in taken for each in self._saved().news):
            with suppress(PpiaError):  # The carrier will know the news for old when it comes again.
                await self._keyring.file.update(without)
