"""Backup, restore and `move-store`."""

import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import Engine, event

from ppia.errors import BadInput, Denied
from ppia_carrier.config import load_config
from ppia_carrier.store import devices, invitations, restoring, settings, transfer, verdicts
from ppia_carrier.store.database import Database
from tests.support import (
    OWNER,
    SITES_POLICY,
    STRANGER,
    enrolled_agent,
    eventually,
    invite,
    operate,
    sites,
    start_carrier,
)
from tests.support.clerk import FAIL, OWN_KEYS, PASS, POLICY, Clerk, contents, restore


@pytest.fixture
def backup(tmp_path):
    return tmp_path / "backup.db"


def test_a_backup_is_one_private_file_with_every_row(clerk, backup):
    clerk.fill()
    transfer.back_up(clerk.database, backup)
    assert [path.name for path in backup.parent.glob("*backup*")] == [backup.name]
    assert backup.stat().st_mode & 0o777 == 0o600
    with transfer.open_backup(backup) as copy:
        assert contents(copy) == contents(clerk.database)
    with pytest.raises(BadInput, match="exists"):
        transfer.back_up(clerk.database, backup)


def test_a_backup_holds_one_moment_while_devices_enrol(clerk, backup):
    clerk.fill()
    before, enrolled = contents(clerk.database), []

    def enrol_between_tables(connection, cursor, statement, *rest):
        if statement.startswith("SELECT profiles.device_id"):
            enrolled.append(clerk.enrol())

    event.listen(Engine, "before_cursor_execute", enrol_between_tables)
    try:
        transfer.back_up(clerk.database, backup)
    finally:
        event.remove(Engine, "before_cursor_execute", enrol_between_tables)
    with transfer.open_backup(backup) as copy:
        assert enrolled and contents(copy) == before


def test_a_restore_into_an_empty_store_brings_the_devices_back(store, backup, tmp_path):
    with Database(tmp_path / "lost.db", create=True) as lost, Database(store, create=True) as database:
        device = Clerk(lost, tmp_path).fill()
        transfer.back_up(lost, backup)
        restore(database, backup, replace=False)
        assert contents(database)["devices"] == contents(lost)["devices"]
        assert Clerk(database, tmp_path).decide(device, PASS).judged.outcome == "accept"


def test_a_restore_reopens_no_device_invitation_verdict_or_application(clerk, backup):
    kept, stolen, invitation = clerk.fill(), clerk.enrol(), clerk.invite()
    verdict = clerk.decide(kept, PASS).answer.token
    clerk.write(verdicts.register, "leaked", time.time())
    transfer.back_up(clerk.database, backup)
    clerk.write(devices.revoke, stolen, time.time())
    clerk.write(verdicts.unregister, "leaked", time.time())
    clerk.write(invitations.withdraw, "alice")
    restore(clerk.database, backup)
    with pytest.raises(Denied, match="revoked"):
        clerk.decide(stolen, PASS)
    with pytest.raises(BadInput, match="withdrawn"):
        clerk.enrol(invitation)
    assert clerk.redeem(verdict) is None
    assert list(clerk.write(verdicts.registered)) == ["shop"]
    assert clerk.decide(kept, PASS).judged.outcome == "accept"


@pytest.mark.parametrize(("options", "words"), [({"replace": False}, "--replace"), ({"keys": "x"}, "other key files")])
def test_a_refused_restore_leaves_a_working_store(clerk, backup, options, words):
    device = clerk.fill()
    transfer.back_up(clerk.database, backup)
    clerk.decide(device, FAIL)
    before = contents(clerk.database)
    with pytest.raises(BadInput, match=words):
        restore(clerk.database, backup, **options)
    assert contents(clerk.database) == before
    assert clerk.decide(device, PASS).judged.outcome == "accept"


@pytest.mark.parametrize("content", [b"", b"not a database" * 100])
def test_a_file_that_is_no_backup_is_named(backup, content):
    backup.write_bytes(content)
    with pytest.raises(BadInput, match=f"{backup} is damaged or not a ppia backup"), transfer.open_backup(backup):
        pass


def test_a_store_that_was_copied_by_hand_is_read_with_its_log(backup, tmp_path):
    with Database(tmp_path / "live.db", create=True) as live:
        Clerk(live, tmp_path).fill()
        for suffix in ("", "-wal"):
            shutil.copyfile(tmp_path / f"live.db{suffix}", f"{backup}{suffix}")
        with transfer.open_backup(backup) as copy:
            assert contents(copy) == contents(live)


def test_a_move_does_not_take_over_another_carriers_database(postgres, tmp_path):
    with Database(tmp_path / "a.db", create=True) as source, Database(postgres.new_database(), create=True) as target:
        Clerk(source, tmp_path).fill()
        with target.transaction(write=True) as connection:
            settings.bind_to_keys(connection, "another carrier's keys")
        with pytest.raises(BadInput, match="already holds"):
            transfer.move(source, target)


def test_move_store_takes_everything_and_devices_notice_nothing(sandbox, postgres):
    carrier, url = start_carrier(sandbox, SITES_POLICY), postgres.new_database()
    agent, unused = enrolled_agent(sandbox, carrier, profile=sites(OWNER)), invite(carrier)
    operate(carrier, "app", "add", "shop")
    assert [agent.client.authenticate(sites(each)).accepted for each in (OWNER, STRANGER)] == [True, False]
    with pytest.raises(BadInput, match="stop it first"):
        operate(carrier, "move-store", url)
    carrier.stop()
    operate(carrier, "move-store", url)
    with Database(load_config(carrier.config_path).store) as old, Database(url) as new:
        assert contents(old)["events"] and contents(new) == contents(old)
    with pytest.raises(BadInput, match="already holds"):
        operate(carrier, "move-store", url)
    carrier.configure({"store": url})
    carrier.start()
    assert agent.client.authenticate(sites(OWNER))
    assert agent.client.enroll(unused, sites(OWNER), keep_user=False)["state"] == "enrolled"


def test_a_restore_waits_for_a_running_decision_without_a_deadlock(postgres, backup, tmp_path):
    with Database(postgres.new_database(), create=True) as database, ThreadPoolExecutor(1) as thread:
        clerk = Clerk(database, tmp_path)
        device = clerk.fill()
        transfer.back_up(database, backup)
        with database.transaction(write=True) as session:
            devices.find(session, device.key_fingerprint, lock=True)
            running = thread.submit(restore, database, backup)
            eventually(postgres.waiting_for_locks)
            clerk.decide_in(session, device, PASS)
        running.result()
        assert clerk.audit(last=1)[0]["event"] == "restore"


def test_a_restore_into_an_empty_store_applies_the_policy_file(store, backup, tmp_path):
    with Database(tmp_path / "lost.db", create=True) as lost, Database(store, create=True) as database:
        device = Clerk(lost, tmp_path).enrol()
        transfer.back_up(lost, backup)
        with transfer.open_backup(backup) as source, database.transaction(write=True) as target:
            restoring.restore(
                target, source, OWN_KEYS, POLICY.with_thresholds({"sites": 5}), time.time(), replace=False
            )
            assert devices.find(target, device.key_fingerprint).rule.thresholds == {"sites": 5}


def test_a_revocation_goes_along_with_a_move(postgres, backup, tmp_path):
    with Database(tmp_path / "a.db", create=True) as old, Database(postgres.new_database(), create=True) as new:
        clerk = Clerk(old, tmp_path)
        transfer.back_up(old, empty := tmp_path / "empty.db")
        device = clerk.enrol()
        transfer.back_up(old, backup)
        clerk.write(devices.revoke, device, time.time())
        restore(old, empty)
        transfer.move(old, new)
        restore(new, backup)
        with pytest.raises(Denied, match="revoked"):
            Clerk(new, tmp_path).decide(device, PASS)
