"""Reporting to the carrier how the agent stands, with the outbox's news: on a change, on waking, and hourly."""

import math
from collections.abc import Callable

import trio

from ppia.common.backoff import Backoff
from ppia.common.clock import SuspendDetector
from ppia.common.tasks import Condition, open_nursery
from ppia.device.credentials import Credentials
from ppia.errors import Denied, PpiaError
from ppia.service.logs import log_bug
from ppia.wire import messages as m
from ppia_agent.keyring import Keyring, NotEnrolled
from ppia_agent.outbox import Outbox
from ppia_agent.standing import StatusClient

REPORT_SECONDS = 3600.0
SETTLING_SECONDS = 2.0  # A change that is over by then, such as the reader's restart, is not reported.
WAKING_SECONDS = 5.0  # trio's clock stops in a suspend, so the end of one is looked for this often.


class Reporter:
    def __init__(
        self,
        keyring: Keyring,
        client: StatusClient,
        outbox: Outbox,
        changed: Condition,
        describe: Callable[[], m.DeskReport],
    ) -> None:
        self._keyring = keyring
        self._client = client
        self._outbox = outbox
        self._changed = changed
        self._describe = describe
        self._reported: tuple[str, m.DeskReport] | None = None
        self._trouble: str | None = None

    def _report(self) -> tuple[str, m.DeskReport] | None:
        """What there is to report, and for which enrolment."""
        enrolment = self._keyring.enrolment_mark()
        if enrolment is None:
            return None
        return enrolment, self._describe()

    def _has_news_to_send(self) -> bool:
        return bool(self._client.provisions and self._outbox.pending())

    async def _wait_for_a_change(self) -> None:
        while True:
            while self._report() == self._reported and not self._has_news_to_send():
                await self._changed.wait()
            await trio.sleep(0 if self._has_news_to_send() else SETTLING_SECONDS)
            if self._report() != self._reported or self._outbox.pending():
                return

    async def _post_trouble(self, trouble: str | None) -> None:
        """Trouble also goes as news, so that it arrives even if it is over before the carrier is back."""
        if trouble != self._trouble:
            self._trouble = trouble
            if trouble:
                await self._outbox.post("trouble", detail=trouble)

    async def _send(self, credentials: Credentials) -> None:
        news = self._outbox.pending()[: m.MOST_NEWS]
        await self._client.ask(credentials, desk=self._describe(), news=news)
        await self._outbox.remove(news)

    async def run(self) -> None:
        """After a suspend it starts anew, since every wait is then out of date, and the desk may count as silent."""
        suspend = SuspendDetector()
        while True:
            self._reported = None
            async with open_nursery() as nursery:
                nursery.start_soon(self._keep_reporting)
                while not suspend.happened():  # noqa: ASYNC110  No event tells of it.
                    await trio.sleep(WAKING_SECONDS)
                nursery.cancel_scope.cancel()

    async def _keep_reporting(self) -> None:
        backoff = Backoff(first=2.0, longest=60.0)
        due = math.inf
        while True:
            with trio.move_on_at(due):
                await self._wait_for_a_change()
            try:
                report = self._report()
                if report:
                    await self._post_trouble(report[1].trouble)
                await self._keyring.use(self._send)
            except (Denied, NotEnrolled):
                self._client.forget()  # Nobody takes news from such a device.
            except Exception as error:
                if not isinstance(error, PpiaError):
                    log_bug(error)
                await trio.sleep(backoff.next_delay())
                continue
            self._reported = report
            backoff.reset()
            due = trio.current_time() + REPORT_SECONDS
            if self._outbox.pending():  # Either more is to come, or this could not be struck off.
                await trio.sleep(1)
