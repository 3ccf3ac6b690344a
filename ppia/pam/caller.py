"""Who is asking? The owner's presence vouches only for the owner's own attempt, made at this machine.

There are three witnesses. PAM's items say what the application claims. The kernel says which user runs the
application, on which terminal and under which processes. logind says who is logged in, and from where. Some items can
be forged or are filled in carelessly, so an item is only ever a reason to refuse.

Two kinds of caller may go on to ask the agent:

- A program that the account itself runs, such as sudo or su. Its real uid shows that.
- A login program on this machine's screen. It runs as root and acts for whoever is at the keyboard.

Any other program of root's acts for a client that cannot be seen from here. polkit's helper under systemd is one: it
looks the same whether alice or bob ran pkexec. These are all refused.

So is whatever opens a session that is already there. The behaviour behind a verdict is from before the lock, and says
nothing of who has come to the screen since.
"""

import os
import pwd
import re
import sys
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from ppia.errors import BadInput, Denied, Unavailable

_ITEMS = ("PAM_TYPE", "PAM_SERVICE", "PAM_USER", "PAM_RUSER", "PAM_RHOST", "PAM_TTY")
# These names catch a server that is set up not to tell logind. A process can leave its parent, so it is a weak check.
_REMOTE_SERVERS = ("sshd", "dropbear", "mosh-server", "telnetd", "in.telnetd", "tailscaled")
# What a login program puts in PAM_TTY at the machine: a virtual console, a local X display, or nothing yet.
_LOCAL_SCREEN = r"(/dev/)?(tty[0-9]+|console)|:[0-9.]+|"
# To the kernel, a set-uid locker such as physlock or vlock looks just like sudo. Only its name tells it apart. "block"
# and "clock" are no locks, and "kde" is the service of Plasma's locker.
_SCREEN_LOCKER = r"(?<![bc])lock|screensaver|^kde(-|$)"


class Request(NamedTuple):
    """The items that pam_exec passes on. One that the application did not set is empty."""

    service: str
    account: str
    requesting_user: str
    remote_host: str
    terminal: str


class Process(NamedTuple):
    pid: int
    name: str
    real_uid: int
    holds_terminal: bool  # whether it is in the foreground of a terminal


class _Session(NamedTuple):
    uid: int
    remote: bool
    seated: bool  # whether it has a screen and keyboard, and its person has not logged out
    active: bool  # whether it is in the foreground there


def is_screen_locker(name: str) -> bool:
    """Whether a PAM service or a program has the name of one."""
    return bool(re.search(_SCREEN_LOCKER, name.lower()))


def _read_items() -> dict[str, str]:
    # pam_exec appends its items to PAM's environment, which the user may have filled. If a name is there twice,
    # os.environ keeps the first value, which is the user's. So we read the raw list, and refuse a repeat.
    items: dict[str, str] = {}
    for entry in Path("/proc/self/environ").read_bytes().split(b"\0"):
        name, _, value = os.fsdecode(entry).partition("=")
        if name in items:
            raise Denied(f"{name} is also set as a variable; remove it from PAM's environment", "environment")
        if name in _ITEMS:
            items[name] = value
    return items


def take_request(*, confirming: bool) -> Request:
    """Read PAM's items, and empty the environment before a library such as OpenSSL can take a path from it."""
    os.environ.clear()
    items = _read_items()
    kind, service, account, *claims = (items.get(name, "") for name in _ITEMS)
    if not (kind and service and account):
        raise BadInput("this command is for pam_exec to run; to try the config, use 'ppia pam --check'")
    if not sys.flags.isolated:
        raise BadInput(
            f"a variable such as PYTHONPATH could take this process over; have pam_exec run '{sys.executable} -I -m "
            "ppia pam'",
            "not-isolated",
        )
    if confirming and kind != "account":
        raise BadInput(f"--confirm checks nobody; move it from this {kind} line to an account line", "pam-type")
    if not confirming and kind != "auth":
        raise BadInput(f"ppia only authenticates; move it from this {kind} line to an auth line", "pam-type")
    if os.geteuid() != 0:
        raise Denied(f"{service} does not run PAM as root, so it can keep no stamps; sign in another way", "caller")
    return Request(service, account, *claims)


def _ancestors() -> Iterator[Process]:
    """The application that runs PAM, then its parent, and so on."""
    pid = os.getppid()
    while pid:
        lines = Path(f"/proc/{pid}/status").read_bytes().split(b"\n")
        status = {key: value.strip() for key, _, value in (line.partition(b":") for line in lines)}
        # These fields follow the process's name, which is in brackets and may hold brackets itself. See proc(5).
        _, _, group, _, terminal, foreground, *_ = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
        holds_terminal = terminal != b"0" and group == foreground
        yield Process(pid, os.fsdecode(status[b"Name"]), int(status[b"Uid"].split()[0]), holds_terminal)
        pid = int(status[b"PPid"])


def _login_uid() -> int | None:
    """Who logged in to start this process. The kernel remembers that through su, sudo and detaching."""
    try:
        return int(Path("/proc/self/loginuid").read_text())
    except FileNotFoundError:  # The kernel was built without auditing.
        return None


def _sessions() -> list[_Session]:
    """Every session that logind knows. The strings that libsystemd allocates are freed when this process exits."""
    import ctypes

    def checked(result: int) -> int:
        if result < 0:
            reason = f"cannot read the login sessions (error {-result}); see loginctl, and try again"
            raise Unavailable(reason, "logind")
        return result

    def describe(name: bytes) -> _Session:
        uid = ctypes.c_uint32()
        checked(systemd.sd_session_get_uid(name, ctypes.byref(uid)))
        remote = checked(systemd.sd_session_is_remote(name)) > 0
        has_seat = systemd.sd_session_get_seat(name, ctypes.byref(ctypes.c_char_p())) >= 0
        state = ctypes.c_char_p()
        checked(systemd.sd_session_get_state(name, ctypes.byref(state)))
        seated = has_seat and state.value != b"closing"
        # logind calls a session without a seat, such as cron's, always active.
        active = seated and checked(systemd.sd_session_is_active(name)) > 0
        return _Session(uid.value, remote, seated, active)

    try:
        systemd = ctypes.CDLL("libsystemd.so.0")
    except OSError:
        raise Unavailable("libsystemd is needed to tell remote logins; install it", "missing-library") from None
    names = ctypes.POINTER(ctypes.c_char_p)()
    return [describe(names[index]) for index in range(checked(systemd.sd_get_sessions(ctypes.byref(names))))]


def _uid_of(account: str) -> int:
    try:
        return pwd.getpwnam(account).pw_uid
    except KeyError:
        raise Denied(f"there is no account '{account}'; correct [users] in the config", "unknown-user") from None


def _remote(evidence: str) -> Denied:
    return Denied(f"ppia only vouches for someone at this machine, and {evidence}; sign in another way", "remote")


def _unlocking(evidence: str) -> Denied:
    return Denied(f"ppia opens no locked screen, and {evidence}; sign in another way", "locker")


def _check_login_program(request: Request, login_services: Collection[str]) -> None:
    """The application runs wholly as root, so its uid says nothing about the person behind it."""
    if request.requesting_user or request.service not in login_services:
        raise Denied(
            f"ppia cannot tell who is asking, because {request.service} runs as root and is not a login screen; sign "
            "in another way",
            "caller",
        )
    if not re.fullmatch(_LOCAL_SCREEN, request.terminal):
        raise _remote("this login is not on its screen")


def check_caller(request: Request, login_services: Collection[str], *, require_terminal: bool) -> list[Process]:
    """Raise unless the owner's presence can vouch for this attempt. Returns the application and its ancestors."""
    uid, ancestors = _uid_of(request.account), list(_ancestors())
    # pam_exec's seteuid option makes this process root's, but its parent, the application, still shows the caller.
    callers = {os.getuid(), *(parent.real_uid for parent in ancestors[:1])} - {0}
    if callers - {uid} or request.requesting_user not in ("", request.account):
        raise Denied(f"ppia answers for {request.account} only to {request.account}; sign in another way", "caller")
    if request.remote_host:
        raise _remote("this login is remote")
    if any(process.name.startswith(_REMOTE_SERVERS) for process in ancestors):
        raise _remote("this runs inside a remote login")
    sessions = _sessions()
    # Any remote session of the account counts: from there, tmux or systemd-run starts a process that looks local.
    if any(session.remote and session.uid in (uid, _login_uid()) for session in sessions):
        raise _remote("a remote login is open (see loginctl)")
    if is_screen_locker(request.service) or (ancestors and is_screen_locker(ancestors[0].name)):
        raise _unlocking("a screen locker is asking")
    if not callers:
        _check_login_program(request, login_services)
        # GDM and LightDM unlock through their login service, and a login on a text console goes round any locker.
        if any(session.uid == uid and session.seated for session in sessions):
            raise _unlocking(f"{request.account} is logged in here already")
    elif request.service in login_services:  # Some lockers borrow the service "login".
        raise _unlocking(f"{request.service} is asking from inside a session")
    elif not any(session.uid == uid and session.active for session in sessions):
        raise _remote(f"{request.account} has no active session on its screen")
    elif require_terminal and not (ancestors and ancestors[0].holds_terminal):
        raise Denied(f"ppia answers {request.service} only in the foreground of a terminal; run it in one", "terminal")
    return ancestors
