"""The `programs` source: the names of the processes that the agent's user is running, from /proc."""

import os
from collections import Counter
from pathlib import Path
from typing import ClassVar

import trio

from ppia_agent.sources.base import LiveSource, Observation
from ppia_agent.sources.names import name_text

_KERNEL_THREAD = 0x00200000  # PF_KTHREAD
_OURS = ("ppia", "ppia-agent")


def _program(folder: Path) -> tuple[int, str] | None:
    """A process's start time and name, or None if it does not count. Its arguments may hold secrets, and are unread."""
    try:
        if folder.stat().st_uid != os.geteuid():
            return None
        head, _, tail = (folder / "stat").read_bytes().rpartition(b")")  # the name may hold brackets too
    except OSError:
        return None  # it has just ended
    fields = tail.split()  # proc_pid_stat(5) lists them, from its third field on
    state, parent, flags, started = fields[0], int(fields[1]), int(fields[6]), int(fields[19])
    name = name_text(head.partition(b"(")[2])
    if state == b"Z" or flags & _KERNEL_THREAD or os.getpid() in (int(folder.name), parent) or name in _OURS:
        return None
    return started, name


def _running() -> Observation:
    found = filter(None, (_program(folder) for folder in Path("/proc").iterdir() if folder.name.isdigit()))
    # The newest come first, because what a person started says more about them than what the desktop started.
    names = (name for _, name in sorted(found, reverse=True))
    return Observation(Counter(dict.fromkeys(names, 1)), f"the processes of user {os.geteuid()}")


class Programs(LiveSource, frozen=True, kw_only=True, tag="programs"):
    gives_names: ClassVar[bool] = True
    is_unattended: ClassVar[bool] = True  # programs stay open, and start by themselves

    async def observe(self) -> Observation:
        return await trio.to_thread.run_sync(_running, abandon_on_cancel=True)
