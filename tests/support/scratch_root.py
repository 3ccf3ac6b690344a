"""Running commands as root in a throw-away copy of this machine's root."""

import os
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.services import CHECKOUT, program

SCRATCH_ROOT = Path(__file__).with_name("scratch_root_files")
BEFORE = """
cd "$CHECKOUT"
. tests/support/scratch_root_files/stand_ins.sh
install -D "$HISTORY" ~/.mozilla/firefox/default/places.sqlite
trap 'tail -n 5 /run/units/*.log >&2 || true' EXIT
set -x
"""


def write_history(path):
    with closing(sqlite3.connect(path)) as history, history:
        history.execute("CREATE TABLE moz_places (id, url, title, hidden, frecency)")
        history.execute("CREATE TABLE moz_historyvisits (id, place_id, visit_date, visit_type, from_visit)")
        microseconds = int(time.time() - 60) * 10**6 + 1  # A whole millisecond would look like a synced visit.
        for index in range(1, 11):
            history.execute("INSERT INTO moz_places VALUES (?, ?, '', 0, 1)", (index, f"https://site-{index}.example/"))
            history.execute("INSERT INTO moz_historyvisits VALUES (?, ?, ?, 2, 0)", (index, index, microseconds))


def run_in_a_scratch_root(tmp_path, script, *folders):
    for name in ("unshare", "setpriv", "ip", "curl", "systemd-sysusers"):
        program(name)
    if os.geteuid() != 0 or subprocess.run(["unshare", "--mount", "--net", "true"]).returncode:
        pytest.skip("a scratch root needs root, and the right to make namespaces")
    empty, given = tmp_path / "empty", tmp_path / "given"
    empty.mkdir()
    given.mkdir()
    write_history(given / "history")
    environment = {
        "PATH": "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
        "USER": "root",
        "HOME": "/home/ppia-trial",
        "PYTHON": sys.executable,
        "CHECKOUT": str(CHECKOUT),
        "HISTORY": str(given / "history"),
    }
    shared = [
        Path(each).resolve() for each in (CHECKOUT, sys.base_prefix, sys.prefix, given, *folders) if each != "/usr"
    ]
    shell = ["bash", "-euo", "pipefail", "-c", BEFORE + script]
    command = ["bash", SCRATCH_ROOT / "enter.sh", empty, *shared, "--", *shell]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=170)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def use_the_code_in(checkout):
    return f"cd {checkout}; export PYTHONPATH={checkout}:{checkout}/daemons\n"
