"""What the carrier does because time has passed: it tells of what did not happen, and deletes what is too old.

Every carrier on a store makes these rounds, and the store's locks see to it that each thing is told once.
"""

import time
from functools import partial

import trio
from prometheus_client import CollectorRegistry, Gauge

from ppia.errors import PpiaError
from ppia.service.logs import log
from ppia_carrier.config import Config
from ppia_carrier.store import alarms, audit, deliveries, desks, events, histograms, invitations, sign_ins, verdicts
from ppia_carrier.store.database import Database

_ROUND_SECONDS = 60
# Agents report hourly. Until each has had its turn, a silence may only be the time for which the carrier was down.
_SETTLING_SECONDS = 70 * 60


class Rounds:
    def __init__(self, database: Database, registry: CollectorRegistry) -> None:
        self._database = database
        self._started = trio.current_time()
        self._woken = trio.Event()
        self._desks = Gauge("ppia_devices", "Enrolled devices, by condition.", ["condition"], registry=registry)
        self._invitations = Gauge("ppia_invitations", "Unused invitations, by state.", ["state"], registry=registry)
        self._unmarked = Gauge("ppia_alarms_unmarked", "Alarms that no operator has marked.", registry=registry)
        self._counted_at = -float("inf")

    def wake(self) -> None:
        """An alarm may be waiting for its time, or the config has changed."""
        self._woken.set()

    async def _count(self, since: float, now: float) -> None:
        for condition, number in (await self._database.read(desks.count, since)).items():
            self._desks.labels(condition).set(number)
        for state, number in (await self._database.read(invitations.count, now, since)).items():
            self._invitations.labels(state).set(number)
        self._unmarked.set(await self._database.read(alarms.count_unmarked))

    async def _tell(self, config: Config, interval: float) -> float:
        """Returns the seconds until there is more to tell. Each kind is looked for before the store is locked."""
        database, now = self._database, time.time()
        since = now - config.silent_seconds
        if await database.read(alarms.next_due) is not None:
            await database.write(alarms.tell_due, now)
        if trio.current_time() - self._counted_at >= interval:
            self._counted_at = trio.current_time()
            while await database.read(invitations.any_newly_expired, now):
                await database.write(invitations.tell_expired, now)
            settled = trio.current_time() - self._started >= min(config.silent_seconds, _SETTLING_SECONDS)
            while settled and await database.read(desks.any_newly_silent, since):
                await database.write(desks.tell_silent, since, now)
            await self._count(since, now)
        due = await database.read(alarms.next_due)
        left = self._counted_at + interval - trio.current_time()
        return left if due is None else min(left, due - time.time())

    async def tell_and_wait(self, config: Config) -> None:
        self._woken, interval = trio.Event(), min(_ROUND_SECONDS, config.silent_seconds / 2)
        try:
            seconds = await self._tell(config, interval)
        except PpiaError as error:
            log.warning("cannot look for alarms and silent devices: %s", error)
            seconds = max(interval / 6, 1)
        with trio.move_on_after(max(seconds, 0.05)):
            await self._woken.wait()

    async def _prune_audit(self, before: float, *, only_passed_watch: bool) -> None:
        prune = partial(audit.prune, before=before, only_passed_watch=only_passed_watch)
        while await self._database.write(prune) == audit.PRUNE_BATCH:
            pass

    async def prune(self, config: Config) -> None:
        database, now = self._database, time.time()
        try:
            for prune in (verdicts.prune, invitations.prune, sign_ins.prune, deliveries.prune):
                await database.write(prune, now)
            if config.audit_seconds is not None:
                await self._prune_audit(now - config.audit_seconds, only_passed_watch=False)
                await database.write(alarms.prune, now - config.audit_seconds)
                while await database.write(events.prune, now - config.audit_seconds) == events.PRUNE_BATCH:
                    pass
            if config.watch_audit_seconds is not None:
                await self._prune_audit(now - config.watch_audit_seconds, only_passed_watch=True)
            if kept := min(filter(None, (config.audit_seconds, config.watch_audit_seconds)), default=None):
                await database.write(histograms.prune, now - kept)
        except PpiaError as error:
            log.warning("cannot prune old rows: %s", error)
