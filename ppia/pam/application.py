"""Which process runs PAM? A pending stamp is tied to it, so that only the same sign-in can confirm the stamp.

It is the helper's parent, unless somebody killed it. A user may kill their own sudo, and the kernel then hands the
helper to a process of the user's choice (see PR_SET_CHILD_SUBREAPER in prctl(2)). That could be a second sudo which
needs no password. So the parent counts only while it is waiting for this very helper.
"""

import os
import stat
from pathlib import Path
from typing import NamedTuple

from ppia.errors import Denied

# The number of the system call wait4. The 32-bit machines, POWER and s390 share the last one.
_WAIT4 = {"x86_64": "61", "aarch64": "260", "riscv64": "260", "loongarch64": "260"}
_WAIT4_ELSEWHERE = "114"


class ProcessId(NamedTuple):
    """Names one process until the machine restarts. A pid alone does not, because pids are used again."""

    pid: int
    started: int  # in clock ticks since the machine started


def identify(pid: int) -> ProcessId:
    # The fields are counted from the end of the process's name, which may hold spaces and brackets. See proc(5).
    fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    return ProcessId(pid, int(fields[19]))


def is_running(process: ProcessId) -> bool:
    try:
        return identify(process.pid) == process
    except (FileNotFoundError, ProcessLookupError):
        return False


def _reads_our_output(pid: int) -> bool:
    """With `stdout`, pam_exec makes a pipe for each helper. Nobody but root can get hold of its other end."""
    output = os.readlink("/proc/self/fd/1")  # noqa: PTH115 - the target is a name such as pipe:[7], and not a path
    return any(str(link.readlink()) == output for link in Path(f"/proc/{pid}/fd").iterdir())


def _waits_for_our_exit(pid: int) -> bool:
    """Without `stdout`, pam_exec is in wait4 with the helper's pid. Only a program of root's is taken at its word."""
    effective_uid = Path(f"/proc/{pid}/status").read_bytes().partition(b"\nUid:")[2].split()[1]
    call = Path(f"/proc/{pid}/syscall").read_text().split()
    wait4 = _WAIT4.get(os.uname().machine, _WAIT4_ELSEWHERE)
    return effective_uid == b"0" and call[:2] == [wait4, hex(os.getpid())]


def check_started_us(parent: ProcessId) -> None:
    """Raise unless `parent` is the process whose pam_exec started this helper."""
    if stat.S_ISFIFO(os.fstat(1).st_mode):
        started_us = _reads_our_output(parent.pid)
    else:
        started_us = _waits_for_our_exit(parent.pid)
    if not started_us:
        raise Denied("the program that asked is not waiting for the answer; try again", "orphan")
