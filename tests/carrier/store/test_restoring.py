"""A restore gives back what was lost, and takes nothing away."""

import time

import pytest

from ppia.errors import Denied
from ppia_carrier.events import TYPES
from ppia_carrier.store import deliveries, devices, forgetting, ledger, profiles, restoring, schema, settings, transfer
from ppia_carrier.store.database import Database
from tests.support import SITES_POLICY, operate, prepare_carrier, store_of, transaction
from tests.support.clerk import FAIL, OWN_KEYS, PASS, POLICY, RECORD, Clerk, contents
from tests.support.events import news


@pytest.fixture
def back_up(tmp_path):
    """Takes a backup, and returns the function that restores it."""

    def back_up(source):
        transfer.back_up(source.database, path := tmp_path / f"backup-{time.monotonic_ns()}.db")

        def restore(target, also_known=()):
            with transfer.open_backup(path) as copy:
                arguments = copy, OWN_KEYS, POLICY, time.time()
                target.write(restoring.restore, *arguments, replace=True, also_known=also_known)

        return restore

    return back_up


@pytest.fixture
def lost(tmp_path):
    """Another store of the same carrier."""
    (folder := tmp_path / "lost").mkdir()
    with Database(folder / "lost.db", create=True) as database:
        yield Clerk(database, folder)


def send_all(clerk):
    sent = []
    while event := clerk.write(deliveries.take, "r", TYPES, time.time()).event:
        clerk.write(deliveries.finish, "r", event.id)
        sent.append(event.type)
    return sent


def test_every_table_has_a_decision():
    assert set(restoring.DECISIONS) == set(schema.metadata.tables.values())


def test_all_that_happened_since_the_backup_stays(clerk, back_up):
    device = clerk.fill()
    restore = back_up(clerk)
    clerk.write(devices.update, device.id, thresholds={"sites": 5})
    clerk.decide(clerk.enrol(), FAIL)
    clerk.invite("still learning")
    clerk.write(lambda connection: connection.execute(schema.verdicts.delete()))
    before = contents(clerk.database)
    for _ in range(2):
        restore(clerk)
    after = contents(clerk.database)
    assert [row.event for row in after["audit"][-2:]] == ["restore", "restore"]
    assert after | {"audit": after["audit"][:-2]} == before


def test_what_the_live_store_has_lost_comes_back(clerk, back_up):
    device = clerk.fill()
    restore = back_up(clerk)
    before = contents(clerk.database)

    def damage(connection):
        for table in (schema.histograms, schema.desks, schema.alarms, schema.applications):
            connection.execute(table.delete())
        connection.execute(schema.audit.delete().where(schema.audit.c.event == "enrol"))
        connection.execute(schema.profiles.update().values(features=b"damaged"))

    clerk.write(damage)
    restore(clerk)
    after = contents(clerk.database)
    assert after | {"audit": after["audit"][:-1], "verdicts": before["verdicts"]} == before
    assert clerk.write(devices.find_with_profiles, device.key_fingerprint)[1][0].features == RECORD


@pytest.mark.parametrize(
    ("then", "now", "result"), [(None, 5, 5), (5, None, 5), (2, None, None), (None, 2, None), (4, 5, 5), (5, 4, 5)]
)
def test_of_two_thresholds_the_stricter_holds(clerk, back_up, then, now, result):
    def own(threshold):
        return {"sites": threshold} if threshold else {}

    device = clerk.enrol()
    clerk.write(devices.update, device.id, thresholds=own(then))
    restore = back_up(clerk)
    clerk.write(devices.update, device.id, thresholds=own(now))
    restore(clerk)
    assert clerk.write(devices.find, device.key_fingerprint).thresholds == own(result)


def test_a_delivered_alarm_is_not_sent_again_and_a_lost_one_is_sent(clerk, lost, back_up):
    lost.write(deliveries.register, {"r": TYPES})
    device = lost.enrol()
    assert send_all(lost) == ["enrolled"]
    lost.report(device, news(1))
    lost.write(deliveries.put_back, "r", lost.write(deliveries.take, "r", TYPES, time.time()).event.id, 0)
    restore = back_up(lost)
    clerk.write(deliveries.register, {"r": TYPES})
    restore(clerk)
    assert send_all(clerk) == ["alarm"]
    restore(clerk)
    assert send_all(clerk) == []


def test_a_device_that_enrolled_and_was_revoked_since_stays_revoked(clerk, lost, back_up):
    restore = back_up(lost)
    stolen = lost.enrol()
    lost.write(devices.revoke, stolen, time.time())
    restore(lost)
    restore(clerk, also_known=lost.write(ledger.entries))
    for store in (lost, clerk):
        with pytest.raises(Denied) as denial:
            store.decide(stolen, PASS)
        assert denial.value.code == "revoked"


def test_forgetting_erases_the_backups_rows_and_not_those_of_a_later_enrolment(clerk, back_up):
    first = clerk.enrol()
    restore = back_up(clerk)
    clerk.write(devices.revoke, first, time.time())
    clerk.write(forgetting.forget, "alice", time.time())
    clerk.report(second := clerk.enrol(), news(1))
    restore(clerk)
    assert [event["device"] for event in clerk.events("alarm")] == [second.id]
    assert first.id not in repr([rows for name, rows in contents(clerk.database).items() if name != "ledger"])


def test_a_profile_that_was_denied_since_stays_gone(clerk, back_up):
    device = clerk.enrol()
    clerk.write(profiles.insert, device.id, profiles.Profile(b"e", RECORD, "a" * 16), number=1)
    restore = back_up(clerk)
    clerk.write(profiles.delete, device.id, "a" * 16)
    restore(clerk)
    assert clerk.write(profiles.numbers, device.id) == {"": 0}


def test_a_store_that_began_anew_keeps_its_audit_rows_beside_the_backups(clerk, lost, back_up):
    lost.enrol(lost.invite("earlier"))
    restore = back_up(lost)
    clerk.enrol(clerk.invite("later"))
    for _ in range(2):
        restore(clerk)
    rows = sorted((row["user"], row["event"]) for row in clerk.audit() if row["user"])
    assert rows == [("earlier", "enrol"), ("earlier", "invite"), ("later", "enrol"), ("later", "invite")]


@pytest.mark.parametrize("store_is_lost", [False, True])
def test_a_compromised_caep_key_stays_withdrawn(sandbox, store_is_lost):
    carrier = prepare_carrier(sandbox, SITES_POLICY)

    def restored_key():
        if store_is_lost:
            store_of(carrier).unlink()
        operate(carrier, "restore", sandbox.folder / "backup.db", "--replace")
        with transaction(carrier) as connection:
            return settings.get(connection, settings.SIGNAL_KEY)

    with transaction(carrier) as connection:
        settings.put(connection, settings.SIGNAL_KEY, "an invented key")
    operate(carrier, "backup", sandbox.folder / "backup.db")
    assert restored_key() == "an invented key"
    operate(carrier, "rotate-key", "--compromised")
    assert restored_key() is None
