"""A device gives up its own key, as `ppia-agent guard` has it do for a person's own agent."""

import shutil

import pytest

from ppia.errors import Denied, Unavailable
from ppia.wire.messages import News
from ppia_agent import keyring
from ppia_agent.guard.own_keys import retire_keys
from ppia_agent.keyring import State, StateFile
from tests.support import OWNER, operate, start_carrier
from tests.support.devices import Device


async def saved(folder, **fields):
    folder.mkdir(exist_ok=True)
    file = StateFile(folder)
    await file.update(lambda _: State(**fields))
    return file


async def assert_revoked(device):
    with pytest.raises(Denied) as refusal:
        await device.authenticate(OWNER)
    assert refusal.value.code == "revoked"


async def test_no_copy_of_a_retired_key_is_served_and_the_operator_hears_of_it(carrier, tmp_path):
    device = await Device.enrol(carrier)
    cut_off = await Device.enrol(carrier)
    identity = device.credentials.identity
    alarm = News(number=1, time=1, kind="alarm", decided_by="agent", lock="locked")
    file = await saved(tmp_path / "own", current=device.credentials, news=(alarm,))
    await saved(tmp_path / "by-hand", unconfirmed=(cut_off.credentials,))
    shutil.copytree(tmp_path / "own", tmp_path / "copy")

    done = await retire_keys([tmp_path / "own", tmp_path / "by-hand", tmp_path / "absent"], None)
    assert identity.device in done.devices
    assert file.read() == State()
    await assert_revoked(device)
    await assert_revoked(cut_off)

    # An answer that was lost is asked for again, and nothing is told twice.
    assert (await retire_keys([tmp_path / "copy"], None)).devices == [identity.device]
    events = [each for each in operate(carrier, "events") if each["device"] == identity.device]
    assert [each["type"] for each in events] == ["enrolled", "alarm", "revoked"]
    assert events[-1]["reason"] == "retired by the device"
    [row] = [row for row in operate(carrier, "audit", identity.user) if row["event"] == "revoke"]
    assert row["reason"] == "retired by the device"


async def test_keys_that_cannot_be_retired_stay_and_a_clone_retires_nothing(carrier, sandbox, tmp_path, monkeypatch):
    device = await Device.enrol(carrier)
    monkeypatch.setattr(keyring, "machine_mark", lambda: "the original")
    file = await saved(tmp_path, current=device.credentials)
    with pytest.raises(Unavailable, match="not retired: cannot reach the carrier"):
        await retire_keys([tmp_path], sandbox.reserve_address())
    assert file.read().current == device.credentials

    monkeypatch.setattr(keyring, "machine_mark", lambda: "a clone")
    assert await retire_keys([tmp_path], None) == ([], [])
    file.path.write_text("{")
    assert await retire_keys([tmp_path], None) == ([], [file.path])
    assert (await device.authenticate(OWNER)).token


async def test_a_key_stays_retired_when_the_store_is_lost_and_an_older_backup_restored(sandbox, tmp_path):
    carrier = start_carrier(sandbox)
    device = await Device.enrol(carrier)
    operate(carrier, "backup", tmp_path / "backup.db")
    await saved(tmp_path / "own", current=device.credentials)
    await retire_keys([tmp_path / "own"], None)
    carrier.stop()
    store = list(carrier.folder.rglob("carrier.db*"))
    assert store
    for path in store:
        path.unlink()
    operate(carrier, "restore", tmp_path / "backup.db")
    carrier.start()
    await assert_revoked(device)
