"""Each released store and backup comes up to date whole, on SQLite and PostgreSQL, and reopen nothing."""

import json
import time

import pytest
from sqlalchemy import select

from ppia.errors import ProtocolError
from ppia_carrier.store import devices, invitations, schema
from ppia_carrier.store.database import Database
from tests.support import operate, transaction
from tests.system.compatibility.stores import holds


@pytest.fixture
def name():
    return "1-ristretto"


def states(carrier):
    return {row["device"]: row["state"] for row in operate(carrier, "devices")}


@pytest.mark.parametrize("name", ["1-ristretto", "2-typing"])
def test_every_row_survives_and_a_released_backup_restores(released):
    released.put_in_place()
    for _ in range(2):
        assert holds(operate(released, "devices"), released.expected["devices"])
        assert holds(operate(released, "audit")[: len(released.expected["audit"])], released.expected["audit"])
        assert [row["audience"] for row in operate(released, "app", "list")] == ["shop"]
        operate(released, "restore", released.backup, "--replace")

    with Database(released.settings["store"]) as database, database.transaction(write=True) as connection:
        old = connection.execute(select(schema.devices)).first()
        token = invitations.create(connection, "eve", time.time(), 60)
        with pytest.raises(ProtocolError, match="enrolled before"):
            devices.enrol(connection, token, devices.NewEnrolment(old.key_fingerprint, old.policy_id, None), None, 0)


def test_what_version_1_revoked_or_removed_stays_so_through_its_older_backups(released):
    released.put_in_place(
        "UPDATE devices SET revoked_at = 5.25 WHERE revoked_at IS NULL",
        "DELETE FROM applications",
        """INSERT INTO audit (at, event, details) VALUES (5.5, 'remove-application', '{"audience": "shop"}')""",
    )
    for _ in range(2):
        operate(released, "restore", released.backup, "--replace")
        assert set(states(released).values()) == {"revoked"}
        assert operate(released, "app", "list") == []


def test_a_key_that_version_1_replaced_stays_retired(released):
    device = next(row["device"] for row in released.expected["devices"] if row["state"] == "active")
    released.put_in_place(
        f"INSERT INTO audit (at, event, device_id, details) VALUES (5.5, 'replace', '{device}', '{{}}')"
    )
    assert states(released)[device] == "active"
    with transaction(released) as connection:  # The row with the new key is lost, and the backup has the old key.
        devices.delete(connection, device)
    operate(released, "restore", released.backup, "--replace")
    assert device not in states(released)


@pytest.mark.parametrize("name", ["2-typing"])
def test_a_running_lock_out_and_the_days_failures_survive(released):
    now = time.time()
    counters = json.dumps({"failures": [[[now, 3]]], "watch_strikes": [0, 1, now, 7200]})
    released.put_in_place(f"UPDATE devices SET locked_at = {now}, locked_seconds = 3600, counters = '{counters}'")
    row = operate(released, "devices")[1]
    assert (row["state"], row["failures_today"], row["watch_locked_for"] > 3600) == ("locked", 3, True)
