"""Working off each receiver's queue, in a task of its own.

No session waits for any of this, and no transaction is open while a receiver is. The queue is in the store, so there is
nothing here to lose: a task may be cancelled, or the carrier killed, at any point.
"""

import time
from collections.abc import Callable
from typing import Any

import trio
from prometheus_client import CollectorRegistry, Counter, Gauge

from ppia.common.backoff import Backoff
from ppia.errors import PpiaError
from ppia.service.logs import log, log_bug
from ppia_carrier.notify.sending import Sender
from ppia_carrier.notify.signal_key import SignalKey
from ppia_carrier.store import deliveries
from ppia_carrier.store.database import Database

# Commands and other carriers write events too, and cannot wake this one.
_LOOK_SECONDS = 1.0
_LONGEST_REST_SECONDS = 30


class Dispatcher:
    def __init__(self, database: Database, signal_key: Callable[[], SignalKey], registry: CollectorRegistry) -> None:
        self._database, self._signal_key = database, signal_key
        self._senders: list[Sender] = []
        self._changed = trio.Event()
        labelled: dict[str, Any] = {"labelnames": ["receiver"], "registry": registry}
        self._undelivered = Gauge("ppia_events_undelivered", "Events that a receiver is still to be sent.", **labelled)
        self._waiting = Gauge("ppia_events_undelivered_seconds", "The age of the oldest of them.", **labelled)
        self._delivered = Counter("ppia_events_delivered", "Events that a receiver has accepted.", **labelled)
        self._dropped = Counter("ppia_events_dropped", "Events that a full or stale queue gave up on.", **labelled)

    def use(self, senders: list[Sender]) -> None:
        """From now on. The store must know their receivers."""
        self._senders = senders
        self._changed.set()

    async def run(self) -> None:
        while True:
            self._changed = trio.Event()
            self._undelivered.clear()
            self._waiting.clear()
            async with trio.open_nursery() as nursery:
                for sender in self._senders:
                    nursery.start_soon(self._serve, sender)
                await self._changed.wait()
                nursery.cancel_scope.cancel()

    async def _send_next(self, sender: Sender) -> bool:
        """Returns whether there was anything to do."""
        receiver, database = sender.receiver, self._database
        backlog = await database.read(deliveries.backlog, receiver.id, receiver.types, time.time())
        self._undelivered.labels(receiver.name).set(backlog.size)
        self._waiting.labels(receiver.name).set(max(0, time.time() - backlog.oldest_at) if backlog.oldest_at else 0)
        if not backlog.has_work:
            return False
        event, dropped = await database.write(deliveries.take, receiver.id, receiver.types, time.time())
        if dropped:
            self._dropped.labels(receiver.name).inc(dropped)
            log.warning("notify %s: gave up on %d events; 'ppia-carrier events' lists them", receiver.name, dropped)
        if event is None:
            return False
        try:
            await sender.send(event, self._signal_key)
        except PpiaError:
            await database.write(deliveries.put_back, receiver.id, event.id, time.time())
            raise
        await database.write(deliveries.finish, receiver.id, event.id)
        self._delivered.labels(receiver.name).inc()
        return True

    async def _serve(self, sender: Sender) -> None:
        name = sender.receiver.name
        backoff = Backoff(first=1, longest=_LONGEST_REST_SECONDS)
        last_logged = ""
        for counter in (self._delivered, self._dropped):
            counter.labels(name)  # A series that first appears at 1 shows no increase.
        while True:
            try:
                if not await self._send_next(sender):
                    await trio.sleep(_LOOK_SECONDS)
                    continue
                if backoff.failures:
                    log.info("notify %s: delivering again", name)
                backoff.reset()
                last_logged = ""
            except Exception as error:
                if not isinstance(error, PpiaError):
                    log_bug(error)
                elif str(error) != last_logged:
                    last_logged = str(error)
                    log.warning("notify %s: %s; events are kept, and tried again", name, error)
                await trio.sleep(backoff.next_delay())
