"""Keeping in touch with the carrier apart from checks: how the device stands there, and what it should know of here.

The agent reports how it stands when that changes, and hourly while the machine is awake. News, such as a lock without
the carrier, is kept in the state file until the carrier has taken it.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import trio
from msgspec.structs import replace

from ppia.common.tasks import Bell
from ppia.device.authentication import ask_standing
from ppia.device.credentials import Credentials
from ppia.errors import Denied, PpiaError
from ppia.service.logs import log, log_bug
from ppia.wire import messages as m
from ppia_agent.keyring import Keyring, NotEnrolled, State

REPORT_SECONDS = 3600.0
MOST_KEPT_NEWS = 200
SETTLING_SECONDS = 2.0  # A change that is over by then, such as the reader's restart, is not reported.
_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 2.0, 60.0
_DEFAULT_RATE = 120  # sessions a minute, until the carrier has said what it allows
TICKET_SECONDS = 1.0  # The person is waiting for another way to sign in.


class Contact:
    def __init__(self, keyring: Keyring, changed: Bell) -> None:
        self.describe: Callable[[], m.DeskReport]  # The server sets this, once the parts that know are there.
        self.listeners: list[Callable[[m.Standing], None]] = []
        self.provisions: m.Provisions | None = None
        self._keyring, self._changed = keyring, changed
        self._unsaved: list[m.News] = []  # for as long as the state file cannot be written
        self._reported: tuple[bytes, m.DeskReport] | None = None
        self._latest: tuple[object, m.Standing | PpiaError] | None = None
        self._burst_refilled_at = 0.0
        self._asking = trio.Lock()
        self._rounds = 0
        self._trouble: str | None = None

    async def tell(self, kind: Any, **details: Any) -> None:
        """Put news on its way to the carrier."""
        now, last = time.time(), max([self._state().last_news, *(each.number for each in self._unsaved)])
        # From the clock, so that the numbers also rise after the state file was put back from a backup.
        self._unsaved.append(m.News(max(last + 1, int(now * 1000)), max(0, int(now)), kind, **details))
        adding = self._unsaved = self._unsaved[-MOST_KEPT_NEWS:]

        def add(state: State) -> State:
            new = [each for each in adding if each.number > state.last_news]
            return replace(state, news=(*state.news, *new)[-MOST_KEPT_NEWS:], last_news=adding[-1].number)

        try:
            if self._keyring.current:
                await self._keyring.file.update(add)
            self._unsaved = [each for each in self._unsaved if self._keyring.current and each not in self._state().news]
        except PpiaError as error:
            log.warning("a restart would lose news for the carrier: %s", error)
        self._changed.ring()

    def _state(self) -> State:
        with suppress(PpiaError):
            return self._keyring.file.read()
        return State()

    def _news(self) -> list[m.News]:
        return sorted({*self._state().news, *self._unsaved}, key=lambda each: each.number)

    async def _probe(
        self, credentials: Credentials, desk: m.DeskReport | None = None, ticket: m.TicketRequest | None = None
    ) -> m.Standing:
        news = self._news()[: m.MOST_NEWS] if desk else []
        standing = await ask_standing(credentials, self._keyring.address, news=news, desk=desk, ticket=ticket)
        self.provisions = standing.provisions
        self._unsaved = [each for each in self._unsaved if each not in news]
        longest = standing.provisions.longest_pause if credentials.profile.rhythm_model else None
        for listener in self.listeners:
            listener(standing)

        def taken(state: State) -> State:
            return replace(state, news=tuple(each for each in state.news if each not in news), longest_pause=longest)

        if taken(self._state()) != self._state():
            with suppress(PpiaError):  # The carrier will know the news for old when it comes again.
                await self._keyring.file.update(taken)
        return standing

    async def ticket(self, credentials: Credentials, request: m.TicketRequest) -> str | None:
        """A ticket for a sign-in that is not scored, or None if the carrier does not give one at once."""
        with trio.move_on_after(TICKET_SECONDS), suppress(PpiaError):
            return (await self._probe(credentials, ticket=request)).provisions.ticket
        return None

    async def standing(self, credentials: Credentials) -> m.Standing:
        """This spends no attempt. Callers who come together share one answer."""
        about, rounds = (credentials.identity.key_fingerprint, self._keyring.address), self._rounds
        async with self._asking:
            # Programs may ask for the status in a loop. They get half the device's rate, and past that share answers.
            rate = self.provisions.per_minute if self.provisions else _DEFAULT_RATE
            refilled_at = max(self._burst_refilled_at, now := trio.current_time()) + (60 / (rate / 2) if rate else 0)
            may_ask = rounds == self._rounds and refilled_at - now <= 60
            if may_ask or not self._latest or self._latest[0] != about:
                self._burst_refilled_at = refilled_at
                try:
                    self._latest = about, await self._probe(credentials)
                except PpiaError as error:
                    self._latest = about, error
                self._rounds += 1
            if isinstance(answer := self._latest[1], PpiaError):
                raise answer.with_traceback(None)
            return answer

    def _report(self) -> tuple[bytes, m.DeskReport] | None:
        current = self._state().current
        return (current.identity.key_fingerprint, self.describe()) if current else None

    async def run(self) -> None:
        retry, due = _FIRST_RETRY_SECONDS, math.inf
        while True:
            with trio.move_on_at(due):
                while self._report() == self._reported and not (self.provisions and self._news()):
                    await self._changed.wait()
                await trio.sleep(0 if self.provisions and self._news() else SETTLING_SECONDS)
                if self._report() == self._reported and not self._news():
                    continue
            try:
                report = self._report()
                if report and (trouble := report[1].trouble) != self._trouble:
                    self._trouble = trouble
                    if trouble:  # as news, so that it is told even if it is over before the carrier is back
                        await self.tell("trouble", detail=trouble)
                await self._keyring.use(lambda credentials: self._probe(credentials, self.describe()))
            except (Denied, NotEnrolled):
                self.provisions = None  # Nobody takes news from such a device.
            except Exception as error:
                if not isinstance(error, PpiaError):
                    log_bug(error)
                await trio.sleep(retry)
                retry = min(2 * retry, _LONGEST_RETRY_SECONDS)
                continue
            self._reported, retry, due = report, _FIRST_RETRY_SECONDS, trio.current_time() + REPORT_SECONDS
            if self._news():  # Either more is to come, or this could not be struck off.
                await trio.sleep(1)
