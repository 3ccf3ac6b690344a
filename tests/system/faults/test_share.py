"""Backups on a file system with a network share's limits, mounted in a namespace that ends with the test."""

import os
import subprocess
from pathlib import Path

import pytest

from ppia.lab.trial.daemon import python_module
from tests.support import SITES_POLICY, invite, operate, prepare_carrier


class Share:
    def __init__(self, folder, behind, server):
        self.folder = folder
        self.behind = behind
        self._enter = ["nsenter", f"--mount=/proc/{server}/ns/mnt"]

    def operate(self, carrier, *arguments, into="/dev/null"):
        command = python_module("ppia_carrier", *arguments, "--config", carrier.config_path)
        redirected = ["sh", "-c", 'exec "$@" > "$0"', into, *command]
        return subprocess.run([*self._enter, *redirected], stderr=subprocess.PIPE, text=True, timeout=120)


@pytest.fixture
def share(tmp_path):
    if not os.access("/dev/fuse", os.W_OK):
        pytest.skip("needs /dev/fuse")
    folder = tmp_path / "share"
    behind = tmp_path / "behind"
    folder.mkdir()
    behind.mkdir()
    command = ["unshare", "--mount", "/usr/bin/python3", "-I", Path(__file__).with_name("share.py"), behind, folder]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            if not server.stdout.readline():
                pytest.skip("mounting a share needs root and python3-fusepy")
            yield Share(folder, behind, server.pid)
        finally:
            server.kill()


@pytest.fixture
def carrier(sandbox):
    return prepare_carrier(sandbox, SITES_POLICY)


def test_a_backup_goes_to_a_share_and_comes_back(carrier, share):
    operate(carrier, "app", "add", "shop")
    done = share.operate(carrier, "backup", share.folder / "monday.db")
    assert (done.returncode, done.stderr) == (0, "")
    assert [path.name for path in share.behind.iterdir()] == ["monday.db"]
    for file in (carrier.folder / "data").iterdir():
        file.unlink()
    assert share.operate(carrier, "restore", share.folder / "monday.db").returncode == 0
    assert [row["audience"] for row in operate(carrier, "app", "list")] == ["shop"]


def test_a_backup_whose_own_fsync_fails_is_an_error_and_leaves_no_file(carrier, share):
    done = share.operate(carrier, "backup", share.folder / "unsyncable.db")
    assert (done.returncode, len(done.stderr.splitlines())) == (3, 1)
    assert list(share.behind.iterdir()) == []


def test_an_invitation_that_a_share_took_but_could_not_keep_is_withdrawn(carrier, share):
    invite(carrier, "ana")
    done = share.operate(carrier, "invite", "ben", into=share.folder / "unsyncable.txt")
    assert (done.returncode, "Input/output error" in done.stderr) == (3, True)
    assert [row["user"] for row in operate(carrier, "invitations")] == ["ana"]
