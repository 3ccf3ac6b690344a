"""The commands of docs/deploy.md, as written, in a scratch root.

This follows the way with pip and a person's own agent. The packages and the guard need a running systemd, so
the stories in tests/vm/ run their commands.
"""

import json
import os
import re
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from tests.service.deploy_page import commands, sections
from tests.service.support import CHECKOUT, program

SCRATCH_ROOT = Path(__file__).with_name("scratch_root")
BEFORE = """
cd "$CHECKOUT"
. tests/service/scratch_root/stand_ins.sh
install -D "$HISTORY" ~/.mozilla/firefox/default/places.sqlite
trap 'tail -n 5 /run/units/*.log >&2 || true' EXIT
set -x
"""


def write_history(path):
    with closing(sqlite3.connect(path)) as history, history:
        history.execute("CREATE TABLE moz_places (id, url, hidden)")
        history.execute("CREATE TABLE moz_historyvisits (place_id, visit_date, visit_type)")
        for index in range(10):
            history.execute("INSERT INTO moz_places VALUES (?, ?, 0)", (index, f"https://site-{index}.example/"))
            history.execute("INSERT INTO moz_historyvisits VALUES (?, ?, 1)", (index, (time.time() - 60) * 1e6))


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


def backup_and_recovery(text=None):
    backing_up, stop, rest = commands("Back up and restore", text=text).partition("sudo systemctl stop ")
    return backing_up, stop + rest


def test_the_page_leads_to_an_accept_that_survives_a_lost_database_and_an_upgrade(tmp_path):
    headings = list(sections())
    daily_work = headings[headings.index("A person's own agent") : headings.index("Install with pip")]
    page = commands("Install with pip", "Set up the carrier", *daily_work, "Upgrade with pip")
    page = page.replace("rhythm=76", "sites=9")
    checks = """
        ppia auth
        grep -q '"decision": "accept", "scores": {"sites": 10}' ~/audit.jsonl
        grep -qx '# edited' /etc/ppia/policy.toml
        stat -c 'mode of %n: %a' ~/invitation ~/ppia-keys.tar.gz
    """
    # The database is lost a second time, after a revocation that neither backup knows.
    checks += f'carrier revoke "$USER"\n{backup_and_recovery()[1]}\nppia auth --json || true\n'
    minimal = "rm -f /bin/kill\n"  # as on a Debian without procps
    shown = run_in_a_scratch_root(tmp_path, minimal + use_the_code_in(CHECKOUT) + page + checks)
    assert re.findall(r"mode of .*: (\d+)", shown) == ["600", "600"]
    assert json.loads(shown.splitlines()[-1]).get("error") == "revoked"


@pytest.mark.parametrize("released_checkout", ["0.2.0"], indirect=True)
def test_the_released_pages_recovery_keeps_a_later_revocation_too(tmp_path, released_checkout):
    backing_up, recovery = backup_and_recovery((released_checkout / "docs" / "deploy.md").read_text())
    set_up = commands("Install with pip", "Set up the carrier", "A person's own agent")
    # Somebody was revoked before the backup too, so that the archive has an older list of revocations.
    script = f"""
        {use_the_code_in(CHECKOUT)}{set_up}
        carrier() {{ sudo -u ppia-carrier ppia-carrier "$@"; }}
        carrier invite leaver && carrier revoke leaver
        {backing_up}
        carrier revoke "$USER"
        {recovery}
        ppia auth --json || true
    """
    assert json.loads(run_in_a_scratch_root(tmp_path, script).splitlines()[-1]).get("error") == "revoked"


def test_the_carriers_package_makes_an_earlier_releases_config_private(tmp_path):
    script = """
        install -D -m 644 systemd/ppia-carrier.sysusers /etc/sysusers.d/ppia-carrier.conf
        sh packaging/debian/ppia-carrier.postinst configure
        for mode in 644 600; do
            install -D -m $mode /dev/null /etc/ppia/carrier.toml
            sh packaging/debian/ppia-carrier.postinst configure 0.3.0
            stat -c '%U:%G:%a' /etc/ppia/carrier.toml
        done
    """
    assert run_in_a_scratch_root(tmp_path, script).split() == ["root:ppia-carrier:640", "root:root:600"]


def test_the_agents_package_stays_while_pam_depends_on_it(tmp_path):
    call = "pam_exec.so quiet /opt/ppia/bin/python -I -m ppia.pam"
    outcomes = {
        f"auth required {call}": "refused",
        f"auth requisite \\\n {call}": "refused",
        f"auth [success=ok default=die] {call}": "refused",
        f"auth sufficient {call}\nauth required {call}": "refused",
        f"auth sufficient {call}": "removed",
        f"auth [success=done default=ignore] {call}": "removed",
        f"# auth required {call}": "removed",
    }
    removal = "sh packaging/debian/ppia-agent.prerm remove && echo removed || echo refused"
    script = "".join(f"echo '{lines}' > /etc/pam.d/ppia-trial; {removal}\n" for lines in outcomes)
    assert run_in_a_scratch_root(tmp_path, script).split() == list(outcomes.values())


@pytest.mark.parametrize("released_checkout", ["0.3.0"], indirect=True)
def test_a_host_of_the_last_release_upgrades_by_its_own_page_with_the_carrier_first(tmp_path, released_checkout):
    page = (released_checkout / "docs" / "deploy.md").read_text()
    set_up = commands("Install with pip", "Set up the carrier", "A person's own agent", text=page)
    script = f"""
        {use_the_code_in(released_checkout)}
        {set_up.replace("--preset typing ", "")}
        {use_the_code_in(CHECKOUT)}
        systemctl try-restart ppia-carrier
        ppia auth
        {commands("Upgrade with pip", text=(released_checkout / "docs" / "upgrade.md").read_text())}
        ppia auth
        ({use_the_code_in(released_checkout)} ppia auth)
        sudo -u ppia-carrier ppia-carrier audit --json | grep -c '"decision": "accept"'
    """
    assert run_in_a_scratch_root(tmp_path, script, released_checkout).split()[-1] == "4"
