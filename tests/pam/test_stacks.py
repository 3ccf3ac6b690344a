"""What `ppia pam --check` finds in a service's lines."""

import subprocess

import pytest

from ppia.pam.stacks import faults
from tests.pam.machine import ASK, CONFIRM, HELPER
from tests.pam.programs import ADDED_FACTOR, SHORTCUT

INCLUDED = {
    "common-auth": """
        auth [success=1 default=ignore] pam_unix.so
        auth requisite pam_deny.so
        auth required pam_permit.so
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
