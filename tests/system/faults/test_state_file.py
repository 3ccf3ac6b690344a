"""The agent's state file, damaged or from the future, and files that several programs write."""

import threading

import pytest

from ppia.common.files import replacing, write_atomically
from tests.support import invite
from tests.system.faults.rig import failure_of

DAMAGE = {
    "empty": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "zeroed": lambda data: bytes(len(data)),
    "one letter": lambda data: data.replace(b'"user":"user', b'"user":"usex'),
    "another document": lambda data: b"[1, 2]",
    "deeply nested": lambda data: b'{"version":1,"state":' + b"[" * 100_000,
}


@pytest.fixture
def intact(rig):
    data = rig.state_path.read_bytes()
    yield data
    rig.state_path.write_bytes(data)


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_state_is_named_and_a_repaired_one_works_at_once(rig, intact, damage):
    rig.state_path.write_bytes(DAMAGE[damage](intact))
    error = failure_of(rig.accepts)
    assert error.code == "damaged-state" and f"{rig.state_path} is damaged; restore it" in str(error)
    assert rig.client.status()["next"] == [str(error)]
    rig.state_path.write_bytes(intact)
    assert rig.accepts()


def test_enrolling_over_a_damaged_state_keeps_its_bytes(rig, intact):
    rig.state_path.write_bytes(intact[:-9])
    rig.client.enroll(invite(rig.carrier), rig.profile)
    assert rig.accepts()
    (aside,) = rig.agent.state_folder.glob("device.json.damaged-*")
    assert (aside.read_bytes(), aside.stat().st_mode & 0o777) == (intact[:-9], 0o600)


def test_a_newer_state_is_refused_and_never_overwritten(rig, intact):
    newer = intact.replace(b'"version":2', b'"version":3', 1)
    rig.state_path.write_bytes(newer)
    for error in (failure_of(rig.accepts), failure_of(rig.client.enroll, invite(rig.carrier), rig.profile)):
        assert error.code == "version" and "upgrade ppia" in str(error)
    assert rig.state_path.read_bytes() == newer


def test_a_second_writer_waits_instead_of_taking_the_first_ones_draft(tmp_path):
    path = tmp_path / "file"
    second = threading.Thread(target=write_atomically, args=(path, b"second"))
    with replacing(path) as draft:
        draft.write_bytes(b"first")
        second.start()
        second.join(0.2)
        assert draft.read_bytes() == b"first"
    second.join()
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], b"second")


def test_a_link_in_the_drafts_place_is_not_followed(tmp_path):
    (tmp_path / "other").write_bytes(b"untouched")
    (tmp_path / ".file.new").symlink_to("other")
    write_atomically(tmp_path / "file", b"new")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"other": b"untouched", "file": b"new"}
