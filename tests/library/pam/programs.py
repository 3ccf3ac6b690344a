"""Debian's real sudo, su and login on the invented machine, with accounts, passwords and services of its own."""

import os
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from tests.support.pam_machine import ACCOUNT, ASK, CONFIRM, OTHER_ACCOUNT, PASSWORD, uid_of

SERVICES = ("sudo", "sudo-i", "su", "su-l", "login")
CONFIG = f'services = {list(SERVICES)}\n[users]\n{ACCOUNT} = "alice"\n'
# The secret of RFC 4226's test values, and its first three codes.
OATH_SECRET = b"12345678901234567890".hex()
CODES = ("755224", "287082", "359152")
SHORTCUT = f"auth sufficient {ASK}"
ADDED_FACTOR = (
    f"auth [success=1 default=ignore] {ASK}\nauth required pam_oath.so usersfile=/run/etc/users.oath window=1"
)

# As in Debian's common-auth and common-account, but without the pause after a wrong password.
_COMMON = """
auth [success=1 default=ignore] pam_unix.so nodelay
auth requisite pam_deny.so
auth required pam_permit.so
account [success=1 new_authtok_reqd=done default=ignore] pam_unix.so
account requisite pam_deny.so
account required pam_permit.so
session required pam_permit.so
"""
_FIRST_LINES = {"su": "auth sufficient pam_rootok.so", "login": "auth requisite pam_nologin.so"}
_SUDOERS = f"""
Defaults !fqdn, !lecture, timestamp_type=global, passprompt="Password: "
{ACCOUNT} ALL=(ALL) ALL, NOPASSWD: /usr/bin/nice
"""
_MOUNTS = """
for name in passwd shadow sudoers; do mount --no-mtab --bind /run/etc/$name /etc/$name; done
mount --no-mtab -t tmpfs logs /var/log
"""


def why_no_programs():
    if not all(Path("/usr/bin", name).exists() for name in ("sudo", "su", "login", "openssl")):
        return "sudo, su, login and openssl are not all installed"
    if not any(Path("/usr").glob("lib*/**/security/pam_oath.so")):
        return "pam_oath is not installed"
    return None


class Run(NamedTuple):
    admitted: bool
    passwords: int  # how often it asked for each
    codes: int


def _run(shown):
    return Run("uid=" in shown, shown.count("Password:"), shown.count("One-time password"))


class Programs:
    def __init__(self, machine):
        self.machine = machine
        self.shown = ""
        hashed = subprocess.check_output(["openssl", "passwd", "-6", PASSWORD], text=True).strip()
        uids = {name: uid_of(name) for name in ("root", ACCOUNT, OTHER_ACCOUNT)}
        # Everybody's shell is `id`, which shows that it got in, and ends.
        machine.write("etc/passwd", "".join(f"{name}:x:{uid}:{uid}::/:/usr/bin/id\n" for name, uid in uids.items()))
        machine.write("etc/shadow", "".join(f"{name}:{hashed}:19000::::::\n" for name in uids))
        machine.write("etc/sudoers", _SUDOERS).chmod(0o440)
        machine.write("etc/users.oath", f"HOTP {ACCOUNT} - {OATH_SECRET}\n").chmod(0o600)
        machine.write("etc/pam.toml", f"require_terminal = false\n{CONFIG}")  # `run` gives its commands none.
        machine.write("dev/tty1", "")
        machine.write("utmp", "")
        self.use(SHORTCUT)

    def use(self, auth_lines):
        for service in SERVICES:
            lines = (_FIRST_LINES.get(service, ""), auth_lines, CONFIRM, _COMMON)
            self.machine.write(f"pam.d/{service}", "\n".join(lines))

    def run(self, script, *typed, account=ACCOUNT):
        """Run shell commands as `account`. Each of `typed` answers one prompt."""
        uid = uid_of(account)
        become = f'exec setpriv --reuid={uid} --regid={uid} --clear-groups sh -c "$0"'
        done = subprocess.run(
            self.machine.inside("sh", "-ec", _MOUNTS + become, script),
            input="".join(f"{line}\n" for line in typed),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            cwd="/",
            start_new_session=True,
            timeout=100,
        )
        self.shown = done.stdout
        return _run(self.shown)

    def sudo(self, *typed, options="-k"):
        """`-k` has sudo neither use nor leave a timestamp."""
        return self.run(f"sudo -S {options} id", *typed)

    def su(self, *typed, account=ACCOUNT):
        return self.run(f"su {ACCOUNT}", *typed, account=account)

    def login(self, *typed):
        """login needs a terminal, and ppia needs that to be a console. So a pseudo-terminal is mounted as tty1."""
        self.machine.log_out()
        ours, theirs = os.openpty()
        console = f"mount --no-mtab --bind /run/real-dev/{os.ttyname(theirs).removeprefix('/dev/')} /dev/tty1"
        script = f"{_MOUNTS}{console}\nsetsid --wait login <>/dev/tty1 >&0 2>&0"
        answers = list(typed)
        self.shown = ""
        with subprocess.Popen(self.machine.inside("sh", "-ec", script), pass_fds=[theirs], cwd="/") as process:
            os.close(theirs)
            with suppress(OSError):  # Linux reports a closed terminal as an error.
                while "uid=" not in self.shown:
                    self.shown += os.read(ours, 4096).decode()
                    if self.shown.endswith(("login: ", "Password: ")):
                        if not answers:
                            break
                        os.write(ours, f"{answers.pop(0)}\n".encode())
            process.kill()
        os.close(ours)
        return _run(self.shown)
