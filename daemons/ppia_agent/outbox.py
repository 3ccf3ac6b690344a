"""The outbox keeps news, such as a lock without the carrier, in the state file until the carrier has taken it."""

import itertools
import time
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any

from msgspec.structs import replace

from ppia.common.tasks import Condition
from ppia.errors import PpiaError
from ppia.service.logs import log
from ppia.wire.messages import News
from ppia_agent.keyring import Keyring, State

MOST_KEPT_NEWS = 200


def _merged(earlier: Iterable[News], later: Iterable[News]) -> list[News]:
    """Oldest first, and each number in its later form. If that is too much, alarms and reports go last."""
    by_number = {each.number: each for each in (*earlier, *later)}
    by_worth = sorted(by_number.values(), key=lambda each: (each.kind in ("alarm", "report"), each.number))
    return sorted(by_worth[-MOST_KEPT_NEWS:], key=lambda each: each.number)


class Outbox:
    def __init__(self, keyring: Keyring, changed: Condition) -> None:
        self._keyring = keyring
        self._changed = changed
        self._unsaved: list[News] = []  # for as long as the state file cannot be written
        self._drafts: set[int] = set()  # by their numbers

    def _saved(self) -> State:
        with suppress(PpiaError):
            return self._keyring.file.read()
        return State()

    def pending(self) -> list[News]:
        """What the carrier has yet to take, oldest first. A draft holds back what follows it, to keep the order."""
        news = _merged(self._saved().news, self._unsaved)
        return list(itertools.takewhile(lambda each: each.number not in self._drafts, news))

    def _add(self, kind: str, **details: Any) -> News:
        now = time.time()
        last = max([self._saved().last_news, *(each.number for each in self._unsaved)])
        # From the clock, so that the numbers also rise after the state file was put back from a backup.
        news = News(max(last + 1, int(now * 1000)), max(0, int(now)), kind, **details)
        self._unsaved = _merged(self._unsaved, [news])
        return news

    async def post(self, kind: str, **details: Any) -> None:
        """Save news for the carrier."""
        self._add(kind, **details)
        await self.save()

    def draft(self, kind: str, **details: Any) -> News:
        """Begin news that waits for `finish`. Once it is saved, a restarted agent would send it as it stands."""
        news = self._add(kind, **details)
        self._drafts.add(news.number)
        return news

    async def finish(self, draft: News, **details: Any) -> None:
        self._unsaved = _merged(self._unsaved, [replace(draft, **details)])
        self._drafts.remove(draft.number)
        await self.save()

    async def save(self) -> None:
        """Write what is new to the state file. A device that is not enrolled has nobody to send it to, and drops it."""

        def add(state: State) -> State:
            news = _merged(state.news, self._unsaved)
            last = max([state.last_news, *(each.number for each in news)])
            return replace(state, news=tuple(news), last_news=last)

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
