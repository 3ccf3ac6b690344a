"""Locking the person's screen, and finding out whether that happened.

logind only passes a request on, and a command can exit with 0 having done nothing. So a lock counts as "locked" only
once the screen locker has set logind's LockedHint. Without the hint it stays "requested", which may or may not be true.
A desktop can also be set to lock without asking for a password, so a lock that opens again at once has "failed",
unless the reader saw a password typed.
No locker covers a text console, so a lock beside one is "partial".
"""

import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import Literal, NamedTuple

import trio

from ppia.common.clock import timestamp
from ppia.errors import os_reason
from ppia.service.logs import log
from ppia.watch.actions import LockReason
from ppia.watch.events import LockerExited, LockFailed, TypingDiscarded
from ppia.watch.session import PASSWORD_SECONDS
from ppia_agent.runtime import WatchRuntime
from ppia_reader.logind import Logind, LogindError, Session, has_open_console

CONFIRM_SECONDS = 5.0
_POLL_SECONDS = 0.1
_READER_SECONDS = 1.0  # The reader hears of an opening when this module does, and tells the watch within this time.


LockOutcome = Literal["locked", "partial", "requested", "failed"]


class LockResult(NamedTuple):
    outcome: LockOutcome
    detail: str
    by_running_locker: bool = False  # The command stays until the screen is opened, so its exit will show that.


OPENED_AT_ONCE = LockResult("failed", "the screen opened again at once, so its locker may ask for no password")


class LastLock(NamedTuple):
    """The `last_lock` of `ppia status --json`."""

    time: str
    why: str
    outcome: LockOutcome
    detail: str


def _sessions_of(logind: Logind, uid: int) -> list[Session]:
    sessions = [session for session in logind.sessions() if session.uid == uid]
    if not sessions:
        raise LogindError("logind knows no session of this person on a seat")
    return sessions


def _ask_logind(uid: int) -> None:
    """Lock all of the person's sessions on seats: a stranger could switch to one that was left open."""
    with closing(Logind()) as logind:
        # The first is the screen in use, if there is one. Only its refusal fails the lock, and none spares the rest.
        first, *others = sorted(_sessions_of(logind, uid), key=lambda each: (each.is_text, not each.active))
        try:
            logind.request_lock(first)
        finally:
            for session in others:
                try:
                    logind.request_lock(session)
                except LogindError as error:
                    log.warning("a further session was not locked: %s", error)


def _is_locked(logind: Logind, uid: int) -> bool:
    sessions = _sessions_of(logind, uid)
    # Some lockers switch to a greeter, so the locked session need not be the active one any more.
    screens_in_use = [each for each in sessions if each.active and not each.is_text]
    return all(each.locked for each in screens_in_use) and any(each.locked for each in sessions)


def _comes_true(condition: Callable[[], bool], seconds: float) -> bool:
    give_up = time.monotonic() + seconds
    while not (met := condition()) and time.monotonic() < give_up:
        time.sleep(_POLL_SECONDS)
    return met


def _outcome(uid: int) -> LockResult:
    result = LockResult(
        "requested", "no screen locker confirmed it; either none listens, or it does not set LockedHint"
    )
    with suppress(LogindError), closing(Logind()) as logind:
        if _comes_true(lambda: _is_locked(logind, uid), CONFIRM_SECONDS):
            result = LockResult("locked", "the screen locker confirmed it")
            if _comes_true(lambda: not _is_locked(logind, uid), PASSWORD_SECONDS):
                return OPENED_AT_ONCE
            if has_open_console(_sessions_of(logind, uid)):
                return LockResult("partial", "a text console is still logged in; log out there")
    return result


async def _run_command(command: Sequence[str], nursery: trio.Nursery, on_late_exit: Callable[[], None]) -> LockResult:
    """Returns as much as the command itself shows of the lock."""
    try:
        process = await trio.lowlevel.open_process(
            list(command), stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, start_new_session=True
        )
    except OSError as error:
        return LockResult("failed", f"cannot start {command[0]}: {os_reason(error)}")

    async def wait_for_unlock() -> None:
        if await process.wait() == 0:
            on_late_exit()

    with trio.move_on_after(PASSWORD_SECONDS):
        status = await process.wait()
        return LockResult("failed" if status else "requested", f"{command[0]} ended with status {status}")
    # Lockers such as swaylock run until the password is given. Ending one would open the screen, so it is left to run.
    nursery.start_soon(wait_for_unlock)
    return LockResult("requested", f"{command[0]} is running", by_running_locker=True)


async def lock_screen(
    uid: int, command: Sequence[str] | None, nursery: trio.Nursery, on_unlock: Callable[[], None]
) -> LockResult:
    """Lock with `command`, or else through logind. `on_unlock` is called if the command is itself the locker."""
    if command is not None:
        started = await _run_command(command, nursery, on_unlock)
        if started.outcome == "failed":
            return started
        result = await trio.to_thread.run_sync(_outcome, uid, abandon_on_cancel=True)
        return result._replace(by_running_locker=started.by_running_locker)
    try:
        await trio.to_thread.run_sync(_ask_logind, uid, abandon_on_cancel=True)
    except LogindError as error:
        return LockResult("failed", str(error))
    return await trio.to_thread.run_sync(_outcome, uid, abandon_on_cancel=True)


class Locker:
    """Locks the screen for the watch, and remembers what came of it."""

    def __init__(self, runtime: WatchRuntime, person_uid: int, nursery: trio.Nursery) -> None:
        self.command: tuple[str, ...] | None = None  # Without one, logind is asked.
        self.last_lock: LastLock | None = None
        self.locks = 0  # of the watch's own, that did not fail
        self._runtime = runtime
        self._person_uid = person_uid
        self._nursery = nursery

    async def lock(self, reason: LockReason) -> LockResult:
        result = await self._lock(str(reason))
        if result.outcome != "failed":
            self.locks += 1
        return result

    async def try_lock(self) -> LockResult:
        """Lock because the person wants to see that it works."""
        self._runtime.send(TypingDiscarded())
        return await self._lock("the lock was tried")

    async def _lock(self, why: str) -> LockResult:
        on_unlock = partial(self._runtime.send, LockerExited())
        passwords = self._runtime.snapshot().passwords
        result = await lock_screen(self._person_uid, self.command, self._nursery, on_unlock)
        if (result.outcome, result.detail) == OPENED_AT_ONCE[:2]:
            with trio.move_on_after(_READER_SECONDS):
                while self._runtime.snapshot().passwords == passwords:
                    await self._runtime.changed.wait()
                result = result._replace(outcome="locked", detail="the password opened it")
        log.warning("%s; lock: %s (%s)", why, result.outcome, result.detail)
        if result.outcome == "failed":
            self._runtime.send(LockFailed())
        self.last_lock = LastLock(timestamp(time.time()), why, result.outcome, result.detail)
        self._runtime.changed.notify_all()
        return result
