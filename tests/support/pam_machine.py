"""An invented machine: a folder that takes the place of /run in new mount and process namespaces.

It holds the PAM services, the helper's config, the agents' sockets, logind's sessions and the system log, so this
machine's own are neither read nor changed. The accounts are two that every Linux has.
"""

import json
import os
import pwd
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

ACCOUNT, OTHER_ACCOUNT = "nobody", "daemon"
PASSWORD = "invented-password"
CONFIG = f'version = 1\nservices = ["sudo", "login"]\n[users]\n{ACCOUNT} = "alice"\n'
HELPER = f"{sys.executable} -I -m ppia pam --config /run/etc/pam.toml"
ASK = f"pam_exec.so quiet stdout {HELPER}"
CONFIRM = f"account [default=ignore] pam_exec.so quiet {HELPER} --confirm"
ASK_PASSWORD = f"auth required pam_exec.so quiet expose_authtok /bin/grep -qzx {PASSWORD}"
_NAMESPACES = "unshare", "--mount", "--propagation", "private", "--pid", "--kill-child", "--mount-proc"
_MOUNTS = """
mount --no-mtab --bind "$0" /run
mount --no-mtab --bind /run/pam.d /etc/pam.d
mount --no-mtab --rbind /dev /run/real-dev
mount --no-mtab --bind /run/dev /dev
"""


def uid_of(account):
    return pwd.getpwnam(account).pw_uid


@cache
def why_no_machine():
    if os.geteuid() != 0:
        return "the helper trusts only files of root's, so this needs root"
    if not any(Path("/usr").glob("lib*/**/security/pam_exec.so")):
        return "pam_exec is not installed"
    if subprocess.run(["env", *_NAMESPACES, "true"], capture_output=True).returncode:
        return "unshare cannot make mount and process namespaces here"
    return None


class Outcome(NamedTuple):
    admitted: bool
    shown: str
    prompted: bool

    def refused_for(self, reason):
        return not self.admitted and reason in self.shown


class Machine:
    def __init__(self, folder):
        self.folder = folder
        for name in ("etc", "pam.d", "ppia", "systemd", "systemd/sessions", "dev", "real-dev"):
            (folder / name).mkdir(0o755)
        for name in ("null", "urandom", "pts", "tty"):
            (folder / "dev" / name).symlink_to(f"/run/real-dev/{name}")
        (folder / "dev/ptmx").symlink_to("pts/ptmx")
        self.config = self.write("etc/pam.toml", CONFIG)
        self.socket_path = folder / "ppia" / f"{ACCOUNT}.sock"
        self.stamps = folder / "ppia-pam"
        self.stack(f"auth required {ASK}")
        self.session("1")

    def write(self, name, text):
        (self.folder / name).write_text(text)
        (self.folder / name).chmod(0o644)
        return self.folder / name

    def stack(self, *lines):
        for service in ("sudo", "login", "other", "sudo-i"):
            self.write(f"pam.d/{service}", "\n".join(lines) + "\n")

    def session(self, name, account=ACCOUNT, *, remote=False, active=True, seat="seat0", state="online"):
        """As logind records one."""
        fields = {"UID": uid_of(account), "REMOTE": int(remote), "ACTIVE": int(active), "SEAT": "" if remote else seat}
        fields["STATE"] = state
        self.write(f"systemd/sessions/{name}", "".join(f"{key}={value}\n" for key, value in fields.items()))

    def log_out(self):
        (self.folder / "systemd/sessions/1").unlink(missing_ok=True)

    def pending(self):
        return list(self.stamps.glob("pending/*"))

    def confirmed(self, service):
        path = self.stamps / "confirmed" / ACCOUNT / service
        return json.loads(path.read_text())["stamps"] if path.exists() else []

    def inside(self, *command):
        return [*_NAMESPACES, "sh", "-ec", _MOUNTS + 'exec "$@"', self.folder, *command]

    def attempt(self, **changes):
        """By default, as sudo makes it for ACCOUNT."""
        who = {"user": ACCOUNT, "ruser": ACCOUNT, "real_uid": uid_of(ACCOUNT), "login_uid": None, "password": "wrong"}
        how = {"service": "sudo", "call": "pam_authenticate", "rhost": None, "variables": {}, "started_by": "bash"}
        how |= {"tty": None, "terminal": "foreground"}  # what PAM_TTY claims; a real one, or "background" or None
        how |= {"program": "application"}
        application = Path(__file__).with_name("pam_application.py")
        command = self.inside(sys.executable, "-I", "-S", application, json.dumps(who | how | changes))
        done = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, timeout=100, check=True)
        return Outcome(**json.loads(done.stdout))


@contextmanager
def new_machine():
    with tempfile.TemporaryDirectory(prefix="ppia-test-", dir="/run") as folder:  # anybody can write to /tmp
        Path(folder).chmod(0o755)
        yield Machine(Path(folder))
