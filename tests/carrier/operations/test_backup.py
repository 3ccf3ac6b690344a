"""`backup` and `restore`."""

import os
import shutil
import signal
import stat
import subprocess

import pytest
import trio

from ppia.errors import BadInput, Denied
from ppia.lab.trial.daemon import python_module
from tests.support import (
    SITES_POLICY,
    eventually,
    invite,
    operate,
    prepare_carrier,
    start_carrier,
    store_of,
    transaction,
)
from tests.support.devices import Device
from tests.support.services import OWNERS_SITES, accepted, as_root


def without_a_store(sandbox, keys_of):
    """A new server that has only been given the key folder."""
    carrier = sandbox.new_carrier(keys_of.settings["policy"])
    shutil.copytree(keys_of.folder / "keys", carrier.folder / "keys")
    return carrier


@pytest.fixture
def backup(own_carrier, tmp_path):
    operate(own_carrier, "backup", tmp_path / "backup.db")
    return tmp_path / "backup.db"


async def test_a_backup_taken_among_sessions_serves_on_another_server(sandbox, own_carrier, tmp_path):
    device, file = await Device.enrol(own_carrier, OWNERS_SITES), tmp_path / "busy.db"
    async with trio.open_nursery() as nursery:
        nursery.start_soon(trio.to_thread.run_sync, operate, own_carrier, "backup", file)
        for _ in range(5):
            assert await accepted(device)
    assert [path.name for path in tmp_path.iterdir()] == ["busy.db"]
    assert stat.S_IMODE(file.stat().st_mode) == 0o600

    successor = without_a_store(sandbox, own_carrier)
    operate(successor, "restore", file)
    successor.start()
    assert (await device.authenticate(OWNERS_SITES, address=successor.settings["address"])).token


async def test_a_restore_while_serving_takes_nothing_away_and_reopens_nothing(own_carrier, tmp_path):
    kept, revoked = [await Device.enrol(own_carrier, OWNERS_SITES) for _ in range(2)]
    spent_later = invite(own_carrier)
    operate(own_carrier, "backup", file := tmp_path / "backup.db")
    content = file.read_bytes()
    operate(own_carrier, "revoke", revoked.id)
    later = await Device.enrol(own_carrier, OWNERS_SITES, invitation=spent_later)

    with pytest.raises(BadInput, match="--replace"):
        operate(own_carrier, "restore", file)
    assert await accepted(later)
    operate(own_carrier, "restore", file, "--replace")

    assert await accepted(kept) and await accepted(later)
    with pytest.raises(Denied, match="revoked"):
        await accepted(revoked)
    with pytest.raises(BadInput, match="invitation"):
        await Device.enrol(own_carrier, OWNERS_SITES, invitation=spent_later)
    assert await accepted(await Device.enrol(own_carrier, OWNERS_SITES))
    assert file.read_bytes() == content


def test_a_backup_overwrites_nothing(own_carrier, tmp_path):
    (file := tmp_path / "monday.db").write_text("last week's")
    with pytest.raises(BadInput, match="choose a new name"):
        operate(own_carrier, "backup", file)
    assert file.read_text() == "last week's"


async def test_a_bad_backup_is_named_and_leaves_the_store_as_it_was(own_carrier, backup, tmp_path):
    device, whole, file = await Device.enrol(own_carrier, OWNERS_SITES), backup.read_bytes(), tmp_path / "bad.db"
    with pytest.raises(BadInput, match="cannot read"):
        operate(own_carrier, "restore", file, "--replace")
    for content in (b"", b"a shopping list" * 100, whole[: len(whole) // 2]):
        file.write_bytes(content)
        with pytest.raises(BadInput, match=f"^{file} is damaged or not a ppia backup"):
            operate(own_carrier, "restore", file, "--replace")
    assert await accepted(device)


def test_a_backup_of_other_keys_is_refused_and_leaves_no_empty_store_to_serve(sandbox, backup):
    stranger = without_a_store(sandbox, prepare_carrier(sandbox, SITES_POLICY))
    with pytest.raises(BadInput, match="other key files"):
        operate(stranger, "restore", backup)
    assert list(store_of(stranger).parent.iterdir()) == []


def test_a_deleted_store_is_not_restored_behind_the_back_of_its_carrier(sandbox, tmp_path):
    carrier = start_carrier(sandbox, SITES_POLICY)
    operate(carrier, "backup", file := tmp_path / "backup.db")
    store_of(carrier).unlink()
    with pytest.raises(BadInput, match="stop it first"):
        operate(carrier, "restore", file)
    carrier.stop()
    assert operate(carrier, "restore", file)[0]["restored"] == str(file)


@as_root
def test_a_store_that_root_restores_belongs_to_the_owner_of_the_keys(sandbox, own_carrier, backup):
    successor = without_a_store(sandbox, own_carrier)
    os.chown(successor.folder / "keys", 61234, 61234)
    operate(successor, "restore", backup)
    assert store_of(successor).stat().st_uid == store_of(successor).parent.stat().st_uid == 61234


async def test_an_old_file_put_in_the_stores_place_by_hand_reopens_nothing(sandbox, tmp_path):
    carrier = start_carrier(sandbox, SITES_POLICY)
    device = await Device.enrol(carrier, OWNERS_SITES)
    operate(carrier, "backup", file := tmp_path / "backup.db")
    operate(carrier, "revoke", device.id)
    carrier.stop()
    shutil.copyfile(file, store_of(carrier))
    assert device.row()["state"] == "active"
    carrier.start()
    with pytest.raises(Denied, match="revoked"):
        await accepted(device)


def test_a_damaged_copy_of_the_ledger_stops_a_restore_but_no_revocation(sandbox, tmp_path):
    carrier = prepare_carrier(sandbox, SITES_POLICY)
    invite(carrier, "ana")
    operate(carrier, "backup", file := tmp_path / "backup.db")
    (carrier.folder / "keys" / "revocations.json").write_text('{"version": 2}')
    assert operate(carrier, "revoke", "ana")[0]["invitations_withdrawn"] == 1
    with pytest.raises(BadInput, match=r"revocations\.json is damaged or from a newer ppia"):
        operate(carrier, "restore", file, "--replace")


async def test_no_older_key_folder_unpacked_over_the_newer_takes_a_revocation_back(sandbox, tmp_path):
    carrier = start_carrier(sandbox, SITES_POLICY)
    keys, devices = carrier.folder / "keys", [await Device.enrol(carrier, OWNERS_SITES) for _ in range(3)]
    operate(carrier, "backup", file := tmp_path / "backup.db")
    for device in devices:
        shutil.copytree(keys, tmp_path / device.id)
        operate(carrier, "revoke", device.id)
    carrier.stop()
    shutil.rmtree(store_of(carrier).parent)
    for device in reversed(devices):
        shutil.copytree(tmp_path / device.id, keys, dirs_exist_ok=True)
    operate(carrier, "restore", file)
    assert [device.row()["state"] for device in devices] == ["revoked"] * 3
    assert len({path.read_bytes() for path in keys.glob("revocations*")}) == 1


@pytest.mark.parametrize("cure", [["restore", "{}", "--replace"], ["rotate-key", "--compromised"]])
def test_nor_does_it_bring_back_compromised_signing_keys(sandbox, tmp_path, cure):
    carrier = prepare_carrier(sandbox, SITES_POLICY)

    def key_ids():
        return {key["kid"] for key in operate(carrier, "jwks")[0]["keys"]}

    operate(carrier, "backup", file := tmp_path / "backup.db")
    archive, compromised = shutil.copytree(carrier.folder / "keys", tmp_path / "keys"), key_ids()
    operate(carrier, "rotate-key", "--compromised")
    operate(carrier, "rotate-key")
    shutil.copytree(archive, carrier.folder / "keys", dirs_exist_ok=True)
    with pytest.raises(BadInput, match="keys that were withdrawn"):
        key_ids()
    operate(carrier, *(word.format(file) for word in cure))
    assert not key_ids() & compromised


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_a_backup_that_is_ended_leaves_no_copy_past_the_next(sandbox, tmp_path, how):
    carrier = prepare_carrier(sandbox, SITES_POLICY)
    with transaction(carrier) as connection:
        connection.exec_driver_sql(
            "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 50000) "
            "INSERT INTO audit (at, event, details) SELECT i, 'unlock', '{}' FROM n"
        )
    command = python_module("ppia_carrier", "backup", tmp_path / "ended.db", "--config", carrier.config_path)
    with subprocess.Popen(command) as process:
        eventually(lambda: list(tmp_path.glob(".*/ended.db")))
        process.send_signal(signal.SIGSTOP)
        try:
            operate(carrier, "backup", tmp_path / "meanwhile.db")
            assert list(tmp_path.glob(".*/ended.db")), "a running backup lost its draft"
        finally:
            process.send_signal(how)
            process.send_signal(signal.SIGCONT)
    assert process.returncode != 0
    assert len(list(tmp_path.glob(".*"))) == (how == signal.SIGKILL)
    operate(carrier, "backup", tmp_path / "next.db")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["meanwhile.db", "next.db"]
