"""The commands of docs/deploy.md, as written, in a scratch root.

This follows the way with pip and a person's own agent. The packages and the guard need a running systemd, so
the stories in tests/system/vm/ run their commands.
"""

import json
import re

import pytest

from tests.support.deploy_page import commands, sections
from tests.support.scratch_root import run_in_a_scratch_root, use_the_code_in
from tests.support.services import CHECKOUT


def backup_and_recovery(text=None):
    backing_up, stop, rest = commands("Back up and restore", text=text).partition("sudo systemctl stop ")
    return backing_up, stop + rest


def test_the_page_leads_to_an_accept_that_survives_a_lost_database_and_an_upgrade(tmp_path):
    headings = list(sections())
    daily_work = headings[headings.index("A person's own agent") : headings.index("Install with pip")]
    page = commands("Install with pip", "Set up the carrier", *daily_work, "Upgrade with pip")
    page = page.replace("rhythm=80", "sites=9")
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
