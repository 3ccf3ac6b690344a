"""The carrier's transactions on a real store, without a network or any arithmetic."""

import secrets
import threading
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

from sqlalchemy import select

from ppia.decisions.judgement import Purpose
from ppia.errors import PpiaError
from ppia.features.policy_file import parse_policy
from ppia.wire import messages as m
from ppia_carrier.authentication import issue_token
from ppia_carrier.config import parse_config
from ppia_carrier.events import TYPES
from ppia_carrier.keys import Signer
from ppia_carrier.operations import renewal
from ppia_carrier.operations.site import Site
from ppia_carrier.store import (
    audit,
    deliveries,
    desks,
    devices,
    events,
    histograms,
    invitations,
    policies,
    restoring,
    schema,
    settings,
    transfer,
    verdicts,
)
from ppia_carrier.store.attempts import Attempt, decide
from ppia_carrier.store.profiles import Profile
from tests.support import (
    SITES_POLICY,
)

POLICY = parse_policy(tomllib.loads(SITES_POLICY))
RECORD = {"sites": {"points": bytes(range(256))}}
OWN_KEYS = "own keys"
ATTEMPTS = 3
PASS, FAIL = {"sites": 5}, {"sites": 0}
DESK = m.DeskReport("laptop-7", "0.3.0", True, "locking", True, None, None)


def contents(database):
    """Every row, but for the devices' epochs, which a backup and a restore draw anew."""
    with database.transaction(write=False) as connection:
        return {
            name: connection.execute(
                select(*(column for column in table.c if column.name != "epoch")).order_by(*table.primary_key)
            ).all()
            for name, table in schema.metadata.tables.items()
        }


def race(*calls):
    """Each call's result or `PpiaError`, after starting them all at one moment."""
    start = threading.Barrier(len(calls))

    def run(call):
        start.wait()
        try:
            return call()
        except PpiaError as error:
            return error

    with ThreadPoolExecutor(len(calls)) as threads:
        return list(threads.map(run, calls))


class Clerk:
    def __init__(self, database, folder):
        self.database = database
        config = {"address": "localhost:1", "listen": "localhost:1", "lockout": {"attempts": ATTEMPTS, "first": "1h"}}
        self._config = parse_config(config, folder / "carrier.toml")
        Signer.create(folder / "signing.json")
        self._signer = Signer(folder / "signing.json")
        self.write(settings.bind_to_keys, OWN_KEYS)
        self.policy_id = self.write(policies.put_in_force, POLICY)

    def write(self, operation, *arguments, **options):
        with self.database.transaction(write=True) as connection:
            return operation(connection, *arguments, **options)

    def invite(self, user="alice"):
        return self.write(invitations.create, user, time.time(), 3600)

    def new_enrolment(self):
        return devices.NewEnrolment(secrets.token_bytes(32), self.policy_id, Profile(secrets.token_bytes(16), RECORD))

    def enrol(self, token=None, previous=None):
        new = self.new_enrolment()
        self.write(devices.enrol, token or self.invite(), new, previous and previous.key_fingerprint, time.time())
        return self.write(devices.find, new.key_fingerprint)

    def decide_in(self, connection, device, scores, audience="shop", salt=None, shape=POLICY.shape, **more):
        begin = m.Begin(audience, "nonce", salt=salt)
        attempt = Attempt(device.key_fingerprint, shape, begin, Purpose.of(audience), **more)
        scores = scores if isinstance(scores, Exception) else [scores]
        return decide(
            connection, self._config.lockout, partial(issue_token, self._config, self._signer), attempt, scores
        )

    def decide(self, device, scores, audience="shop", **more):
        return self.write(self.decide_in, device, scores, audience, **more)

    @property
    def site(self):
        return Site(replace(self._config, keys=self._config.path.parent), print, self.database)

    def grant(self, token, audience="shop"):
        return renewal.renew(self.site, token, audience)

    def redeem(self, token, audience="shop", later=0, stamps=()):
        return self.write(verdicts.redeem, token, audience, time.time() + later, stamps)

    def audit(self, **which):
        with self.database.transaction(write=False) as connection:
            return list(audit.entries(connection, **which))

    def report(self, device, *news, desk=DESK):
        self.write(desks.record, device.key_fingerprint, desk, news, time.time())

    def events(self, *types):
        return [event.document() for event in self.write(events.after, 0, types, 100_000)]

    def fill(self):
        """Leaves a row in every table that a backup holds. Returns a device."""
        device = self.enrol(self.invite("Zoë 李"))
        self.write(devices.update, device.id, thresholds={"sites": 4})
        self.write(verdicts.register, "shop", time.time())
        self.decide(device, PASS)
        self.decide(device, FAIL)
        self.report(device, m.News(1, int(time.time()), "alarm", decided_by="agent", lock="locked"))
        self.write(histograms.add, device.id, PASS, time.time())
        self.write(deliveries.register, {"receiver": TYPES})
        self.report(device, m.News(2, int(time.time()), "resumed"))
        self.write(deliveries.take, "receiver", TYPES, time.time())
        assert [name for name, rows in contents(self.database).items() if not rows] == ["sign_ins"]
        return device


def restore(database, path, keys=OWN_KEYS, replace=True):
    with transfer.open_backup(path) as source, database.transaction(write=True) as target:
        restoring.restore(target, source, keys, POLICY, time.time(), replace=replace)
