"""What `ppia pam --check` finds in a service's lines."""

import re
import subprocess

import pytest

from ppia.pam.stacks import faults
from tests.library.pam.programs import ADDED_FACTOR, SHORTCUT
from tests.support.pam_machine import ASK, CONFIG, CONFIRM, HELPER

INCLUDED = {
    "common-auth": """
        auth [success=1 default=ignore] pam_unix.so
        auth requisite pam_deny.so
        auth required pam_permit.so
    """,
    "system-auth": """
        auth required pam_env.so
        auth sufficient pam_unix.so
        auth requisite pam_succeed_if.so uid >= 1000
        auth required pam_deny.so
    """,
    "shortcut": f"{SHORTCUT}\n{CONFIRM}\n@include sudo",
}


@pytest.mark.parametrize(
    ("lines", "fault"),
    [
        ([], None),
        ([SHORTCUT, CONFIRM], None),
        ([ADDED_FACTOR, CONFIRM], None),
        (["@include shortcut"], None),
        ([f"# auth required {ASK}"], None),
        ([SHORTCUT], "nothing confirms"),
        ([ADDED_FACTOR, f"# {CONFIRM}"], "nothing confirms"),
        (["auth include shortcut"], "nothing confirms"),
        ([f"auth required {ASK}", CONFIRM], "shuts the owner out"),
        ([f"-AUTH\tRequisite \\\n {ASK}", CONFIRM], "shuts the owner out"),
        ([f"auth [success=ok default=die] {ASK}", CONFIRM], "shuts the owner out"),
        ([f"auth [success=done] {ASK}", CONFIRM], "shuts the owner out"),
        ([f"auth [success=1 default=ignore] {ASK}", CONFIRM], "skips the password"),
        ([SHORTCUT, CONFIRM, f"auth optional {ASK} --confirm"], "on an auth line"),
        ([SHORTCUT, CONFIRM.replace("[default=ignore]", "sufficient")], "must not decide"),
        ([SHORTCUT, CONFIRM.replace("[default=ignore]", "required")], "must not decide"),
        ([SHORTCUT, "account sufficient pam_localuser.so", CONFIRM], "can skip"),
        (["auth requisite pam_nologin.so", "auth required pam_faillock.so preauth", SHORTCUT, CONFIRM], None),
        ([SHORTCUT, CONFIRM, "auth requisite pam_nologin.so"], "skips 'pam_nologin.so'"),
        ([SHORTCUT, CONFIRM, "auth required pam_faillock.so preauth"], "skips 'pam_faillock.so preauth'"),
        ([SHORTCUT, CONFIRM, "auth [auth_err=die default=ignore] /lib/security/pam_securetty.so"], "pam_securetty"),
        ([SHORTCUT, CONFIRM, "auth [success=1 default=ignore] pam_wheel.so", "auth requisite pam_deny.so"], "wheel"),
        ([SHORTCUT, CONFIRM, "@include common-auth", "auth required pam_invented.so"], "skips 'pam_invented.so'"),
        ([f"auth [success=1 default=ignore] {ASK}", CONFIRM, "auth required pam_succeed_if.so uid > 9"], "uid > 9"),
        ([ADDED_FACTOR, CONFIRM, "auth requisite pam_nologin.so"], None),
        ([SHORTCUT, CONFIRM, "auth optional pam_keyinit.so", "auth [default=die] pam_faillock.so authfail"], None),
        ([SHORTCUT, CONFIRM, "auth include system-auth"], None),
        ([SHORTCUT, CONFIRM, "auth substack system-auth", "auth required pam_nologin.so"], "skips 'pam_nologin.so'"),
    ],
)
def test_each_mistake_is_named(tmp_path, lines, fault):
    for name, text in INCLUDED.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "sudo").write_text("\n".join([*lines, "@include common-auth"]))
    found = list(faults(tmp_path / "sudo"))
    if fault:
        assert [fault in each for each in found] == [True]
    else:
        assert not found


def test_the_check_fails_on_an_added_factor_of_the_last_release_and_names_every_fault(machine):
    machine.stack(f"auth required {ASK}")
    done = subprocess.run(machine.inside(*HELPER.split(), "--check"), capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    for service in ("sudo", "login"):
        assert f"/etc/pam.d/{service}: ppia's line is required" in done.stderr
        assert f"/etc/pam.d/{service}: nothing confirms stamps" in done.stderr


def test_the_check_fails_on_a_lockers_own_line_and_on_a_locker_that_may_use_logins(machine):
    machine.stack(SHORTCUT, CONFIRM)
    machine.write("etc/pam.toml", CONFIG.replace('"sudo"', '"vlock"'))
    machine.write("pam.d/physlock", f"{SHORTCUT}\n{CONFIRM}\n")
    for locker in ("vlock", "i3lock"):
        machine.write(f"pam.d/{locker}", "auth include login\n")
    done = subprocess.run(machine.inside(*HELPER.split(), "--check"), capture_output=True, text=True)
    assert done.returncode == 2
    assert re.findall(r"(\w+): ppia opens no locked screen", done.stderr) == ["vlock", "physlock"]
