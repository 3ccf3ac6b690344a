"""Every command of docs/deploy.md, as written and in order, in a scratch root."""

import os
import re
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from tests.service.support import CHECKOUT, program

SCRATCH_ROOT = Path(__file__).with_name("scratch_root")
BEFORE = """
cd "$CHECKOUT"
. tests/service/scratch_root/stand_ins.sh
install -D "$HISTORY" ~/.mozilla/firefox/default/places.sqlite
trap 'tail -n 5 /run/units/*.log >&2' EXIT
set -x
"""
AFTER = """
ppia auth
grep -q '"decision": "accept", "scores": {"sites": 10}' ~/audit.jsonl
grep -qx 'at_least = 8' /etc/ppia/policy.toml
stat -c 'mode of %n: %a' ~/invitation ~/ppia-keys.tar.gz
"""


def write_history(path):
    with closing(sqlite3.connect(path)) as history, history:
        history.execute("CREATE TABLE moz_places (id, url, hidden)")
        history.execute("CREATE TABLE moz_historyvisits (place_id, visit_date, visit_type)")
        for index in range(10):
            history.execute("INSERT INTO moz_places VALUES (?, ?, 0)", (index, f"https://site-{index}.example/"))
            history.execute("INSERT INTO moz_historyvisits VALUES (?, ?, 1)", (index, (time.time() - 60) * 1e6))


def test_the_page_leads_to_an_accept_that_survives_a_lost_database_and_an_upgrade(tmp_path):
    for name in ("unshare", "setpriv", "ip", "curl", "kill", "systemd-sysusers"):
        program(name)
    if os.geteuid() != 0 or subprocess.run(["unshare", "--mount", "--net", "true"]).returncode:
        pytest.skip("a scratch root needs root, and the right to make namespaces")
    empty, given = tmp_path / "empty", tmp_path / "given"
    empty.mkdir()
    given.mkdir()
    write_history(given / "history")
    page = "".join(re.findall(r"(?ms)^```sh\n(.*?)^```", (CHECKOUT / "docs" / "deploy.md").read_text()))
    environment = {
        "PATH": "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
        "USER": "root",
        "HOME": "/home/ppia-trial",
        "PYTHON": sys.executable,
        "PYTHONPATH": f"{CHECKOUT}:{CHECKOUT / 'daemons'}",
        "CHECKOUT": str(CHECKOUT),
        "HISTORY": str(given / "history"),
    }
    shared = [Path(each).resolve() for each in (CHECKOUT, sys.base_prefix, sys.prefix, given) if each != "/usr"]
    shell = ["bash", "-euo", "pipefail", "-c", BEFORE + page + AFTER]
    command = ["bash", SCRATCH_ROOT / "enter.sh", empty, *shared, "--", *shell]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=170)
    assert done.returncode == 0, done.stderr[-3000:]
    assert re.findall(r"mode of .*: (\d+)", done.stdout) == ["600", "600"]
