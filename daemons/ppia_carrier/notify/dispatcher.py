"""Working off each receiver's queue, in a task of its own.

No session waits for any of this, and no transaction is open while a receiver is. The queue is in the store, so there is
nothing here to lose: a task may be cancelled, or the carrier killed, at any point.
"""

import time
from collections.abc import Callable, Collection
from typing import Any

import trio
from prometheus_client import CollectorRegistry, Counter, Gauge
from sqlalchemy import Connection

from ppia.common.backoff import Backoff
from ppia.errors import PpiaError
from ppia.service.logs import log, log_bug
from ppia_carrier.events import Event
from ppia_carrier.notify.answers import Answer, Fate, Kind, fate
from ppia_carrier.notify.sending import Sender
from ppia_carrier.notify.signal_key import SignalKey
from ppia_carrier.store import deliveries
from ppia_carrier.store.database import Database

# Commands and other carriers write events too, and cannot wake this one.
_LOOK_SECONDS = 1.0
_LONGEST_REST_SECONDS = 30


def _claim(connection: Connection, sender: Sender, failing: bool) -> deliveries.Taken:
    taken = deliveries.take(connection, sender.receiver.id, sender.receiver.types, time.time(), failing)
    if taken.event and sender.spacing:  # Another carrier must not send the next one meanwhile.
        deliveries.pause(connection, sender.receiver.id, sender.spacing, time.time())
    return taken


def _release(connection: Connection, receiver: str, event: Event, outcome: Fate, pause: float) -> None:
    if pause:
        deliveries.pause(connection, receiver, pause, time.time())
    if outcome.waiting:
        deliveries.put_back(connection, receiver, event.id, time.time(), outcome.done)
    else:
        deliveries.finish(connection, receiver, event.id)


class Dispatcher:
    def __init__(self, database: Database, signal_key: Callable[[], SignalKey], registry: CollectorRegistry) -> None:
        self._database, self._signal_key = database, signal_key
        self._senders: list[Sender] = []
        self._changed = trio.Event()
        labelled: dict[str, Any] = {"labelnames": ["receiver"], "registry": registry}
        self._undelivered = Gauge("ppia_events_undelivered", "Events that a receiver is still to be sent.", **labelled)
        self._waiting = Gauge("ppia_events_undelivered_seconds", "The age of the oldest of them.", **labelled)
        self._delivered = Counter("ppia_events_delivered", "Events that a receiver has accepted.", **labelled)
        self._dropped = Counter(
            "ppia_events_dropped", "Events that were refused for good, or waited too long.", **labelled
        )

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

    async def _take(self, sender: Sender, failing: bool) -> deliveries.Taken:
        receiver = sender.receiver
        backlog = await self._database.read(deliveries.backlog, receiver.id, receiver.types, time.time())
        self._undelivered.labels(receiver.name).set(backlog.size)
        self._waiting.labels(receiver.name).set(max(0, time.time() - backlog.oldest_at) if backlog.oldest_at else 0)
        if not backlog.has_work:
            return deliveries.Taken(None, 0)
        taken = await self._database.write(_claim, sender, failing)
        if dropped := taken.dropped:
            self._dropped.labels(receiver.name).inc(dropped)
            log.warning("notify %s: gave up on %d events; 'ppia-carrier events' lists them", receiver.name, dropped)
        return taken

    async def _send(self, sender: Sender, event: Event, done: Collection[str]) -> dict[str, Answer]:
        # CAEP's risk level is the user's, so one alarm that settles must not lower it while another stands.
        lowers_risk = sender.receiver.format == "caep" and event.type == "alarm-settled"
        if lowers_risk and await self._database.read(deliveries.has_unsettled_alarm, event.user, time.time()):
            return {}
        try:
            return await sender.send(event, self._signal_key, done)
        except Exception as error:
            # This counts as a try too, or the event would stay at the head of the queue.
            if not isinstance(error, PpiaError):
                log_bug(error)
            reason = str(error) if isinstance(error, PpiaError) else type(error).__name__
            return {event.type: Answer(Kind.REFUSED, f"it could not be sent: {reason}")}

    async def _deliver(self, sender: Sender, event: Event, done: Collection[str]) -> list[Answer]:
        """Try one event, and record how that went. Returns the answers to those of its messages that still wait."""
        name = sender.receiver.name
        answers = await self._send(sender, event, done)
        outcome = fate(event.type, done, answers)
        pause = max([sender.spacing, *(answer.pause for answer in answers.values())])
        await self._database.write(_release, sender.receiver.id, event, outcome, pause)
        for message in outcome.given_up:
            self._dropped.labels(name).inc()
            log.warning("notify %s: gave up on %s of event %d: %s", name, message, event.id, answers[message])
        if not outcome.waiting and len(outcome.given_up) < len(answers):
            self._delivered.labels(name).inc()
        return [answers[message] for message in outcome.waiting]

    async def _serve(self, sender: Sender) -> None:
        name = sender.receiver.name
        rest = Backoff(first=1, longest=_LONGEST_REST_SECONDS)
        last_failure = ""
        for counter in (self._delivered, self._dropped):
            counter.labels(name)  # A series that first appears at 1 shows no increase.
        while True:
            try:
                event, _, tries, done = await self._take(sender, bool(last_failure))
                if event is None:
                    await trio.sleep(_LOOK_SECONDS)
                    continue
                failures = await self._deliver(sender, event, done)
            except Exception as error:
                if not isinstance(error, PpiaError):
                    log_bug(error)
                elif str(error) != last_failure:
                    last_failure = str(error)
                    log.warning("notify %s: %s; events are kept, and tried again", name, error)
                await trio.sleep(rest.next_delay())
                continue
            # A reason can differ at each try, as by a time in it, so only the summary says whether a failure is news.
            summary = "; ".join(sorted(answer.summary for answer in failures))
            if summary != last_failure or not tries:
                for answer in failures:
                    log.warning("notify %s: event %d is kept, and tried again: %s", name, event.id, answer)
            if last_failure and not failures:
                log.info("notify %s: delivering again", name)
            last_failure = summary
            if any(answer.kind is Kind.BUSY for answer in failures):
                await trio.sleep(rest.next_delay())
                continue
            rest.reset()
            if failures and tries:  # A receiver that refuses a long queue is not flooded with it.
                await trio.sleep(_LOOK_SECONDS)
