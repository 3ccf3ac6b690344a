"""Is the attempt the account owner's own, made at this machine? Otherwise the owner's presence says nothing of it."""

import os
import pwd
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ppia.errors import Denied
from ppia.pam.logins import current_logins
from ppia.pam.request import Request

# For servers that are set up not to tell logind. A process can leave its parent, so this is the weaker check.
_REMOTE_SERVERS = ("sshd", "dropbear", "mosh-server", "telnetd", "in.telnetd", "tailscaled")


class _Process(NamedTuple):
    name: str
    real_uid: int


def _ancestors() -> Iterator[_Process]:
    pid = os.getppid()
    while pid:
        lines = Path(f"/proc/{pid}/status").read_bytes().split(b"\n")
        status = {key: value.strip() for key, _, value in (line.partition(b":") for line in lines)}
        yield _Process(os.fsdecode(status[b"Name"]), int(status[b"Uid"].split()[0]))
        pid = int(status[b"PPid"])


def _login_uid() -> int | None:
    """Who logged in to start this process. The kernel keeps it through su, sudo and detaching."""
    try:
        return int(Path("/proc/self/loginuid").read_text())
    except FileNotFoundError:  # a kernel without audit
        return None


def _uid_of(account: str) -> int:
    try:
        return pwd.getpwnam(account).pw_uid
    except KeyError:
        raise Denied(f"there is no account '{account}'; correct [users] in the config", "unknown-user") from None


def _remote(evidence: str) -> Denied:
    return Denied(f"ppia only vouches for someone at this machine, and {evidence}; sign in another way", "remote")


def check_caller(request: Request) -> None:
    uid, ancestors = _uid_of(request.account), list(_ancestors())
    # pam_exec's seteuid option hides the caller from this process, but not from the application, its parent.
    callers = {os.getuid(), *(parent.real_uid for parent in ancestors[:1])} - {0}
    if callers - {uid} or request.asker not in ("", request.account):
        raise Denied(f"ppia answers for {request.account} only to {request.account}; sign in another way", "caller")
    if request.remote_host:
        raise _remote("this login is remote")
    if any(process.name.startswith(_REMOTE_SERVERS) for process in ancestors):
        raise _remote("this runs inside a remote login")
    logins = current_logins()
    # Any remote session of the account counts: from there, tmux or systemd-run starts a process that looks local.
    if any(login.remote and login.uid in (uid, _login_uid()) for login in logins):
        raise _remote("a remote login is open (see loginctl)")
    # A login program, which is root's and acts for nobody yet, comes before there is a session.
    if (callers or request.asker) and not any(login.uid == uid and login.at_the_seat for login in logins):
        raise _remote(f"{request.account} has no active session on its screen")
