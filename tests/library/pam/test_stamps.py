"""The rules for pending and confirmed stamps, and for the process that they are tied to."""

import json
import os
import stat
import subprocess
import sys

import pytest

from ppia.errors import BadInput, Denied
from ppia.pam.application import identify
from ppia.pam.stamps import MAX_STAMPS, Stamps

US = identify(os.getpid())
SAME_PID_EARLIER = US._replace(started=US.started - 1)


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "stamps"


@pytest.fixture
def stamps(folder, monkeypatch):
    """Makes the view of one helper, whose parent is taken to be waiting for it."""
    monkeypatch.setattr("ppia.pam.stamps.check_started_us", lambda parent: None)
    return lambda account="alice", service="sudo", parent=US: Stamps(account, service, parent, folder)


def sign_in(stamps, stamp):
    stamps.leave_pending(stamp)
    assert stamps.confirm()


@pytest.mark.parametrize("other", [{"account": "bob"}, {"service": "su"}, {"parent": SAME_PID_EARLIER}])
def test_only_the_same_process_account_and_service_confirm_and_only_once(stamps, other):
    stamps().leave_pending("a")
    assert not stamps(**other).confirm()
    assert stamps().confirmed() == []
    assert stamps().confirm()
    assert not stamps().confirm()
    assert stamps().confirmed() == ["a"]


def test_each_account_and_service_keeps_its_own_latest_few(stamps):
    for stamp in "abcdefgg":
        sign_in(stamps(), stamp)
    assert stamps().confirmed() == list("abcdefg")[-MAX_STAMPS:]
    assert stamps(account="bob").confirmed() == []
    assert stamps(service="su").confirmed() == []


def test_what_ended_processes_left_is_removed_and_an_open_prompt_keeps_its_stamp(stamps, folder):
    other_prompt = stamps(parent=identify(os.getppid()))
    other_prompt.leave_pending("a")
    stamps(parent=SAME_PID_EARLIER).leave_pending("b")
    stamps().leave_pending("c")
    assert len(list((folder / "pending").iterdir())) == 2
    assert other_prompt.confirm()


@pytest.mark.parametrize("text", [b"", b"\xff{", b"[]", b'{"version": 1}', b'{"version": 2, "stamps": ["a"]}'])
def test_a_file_that_cannot_be_read_holds_no_stamp_and_is_replaced(stamps, folder, text):
    sign_in(stamps(), "a")
    (folder / "confirmed/alice/sudo").write_bytes(text)
    assert stamps().confirmed() == []
    sign_in(stamps(), "b")
    assert json.loads((folder / "confirmed/alice/sudo").read_text()) == {"version": 1, "stamps": ["b"]}


def test_nobody_else_can_reach_the_stamps(stamps, folder):
    stamps()
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    folder.chmod(0o750)
    with pytest.raises(BadInput, match="not root's alone"):
        stamps()


def test_a_helper_that_another_process_adopted_neither_leaves_nor_confirms_a_stamp(folder, monkeypatch):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as bystander:
        stamps = Stamps("alice", "sudo", identify(bystander.pid), folder)
        with pytest.raises(Denied, match="not waiting"):
            stamps.leave_pending("a")
        with monkeypatch.context() as patch:
            patch.setattr("ppia.pam.stamps.check_started_us", lambda parent: None)
            stamps.leave_pending("a")
        with pytest.raises(Denied, match="not waiting"):
            stamps.confirm()
    assert stamps.confirmed() == []


HELPER = "import os; from ppia.pam.application import *; check_started_us(identify(os.getppid()))"


@pytest.mark.parametrize(
    ("output", "parent_does", "counts"),
    [
        ("PIPE", "helper.stdout.read(); helper.wait()", True),
        ("PIPE", "helper.stdout.close(); helper.wait()", False),
        ("DEVNULL", "helper.wait()", True),
        ("DEVNULL", "os.wait()", False),
        ("DEVNULL", "os.seteuid(1); helper.wait()", False),
    ],
)
def test_the_parent_counts_only_while_it_waits_as_pam_exec_does(machine, output, parent_does, counts):
    parent = f"import os, sys; from subprocess import *; helper = Popen(sys.argv[1:], stdout={output}); {parent_does}"
    command = [sys.executable, "-S", "-c", parent, sys.executable, "-c", HELPER]
    errors = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    if counts:
        assert not errors
    else:
        assert "not waiting for the answer" in errors
