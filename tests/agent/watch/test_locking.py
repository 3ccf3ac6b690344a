"""Locking with real commands, and through logind."""

import os
from contextlib import closing

import pytest
import trio

from ppia_agent.watch.locking import lock_screen
from ppia_reader.logind import Logind
from tests.support.logind import MANAGER, MOCK, SESSION


@pytest.fixture
def no_system_bus(tmp_path, monkeypatch):
    monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", f"unix:path={tmp_path}/none")


@pytest.mark.parametrize(
    "command, cause",
    [
        (["false"], "false ended with status 1"),
        (["no-such-locker"], "cannot start no-such-locker"),
        (None, "cannot reach logind"),
    ],
)
async def test_a_lock_that_fails_says_why(nursery, no_system_bus, command, cause):
    result = await lock_screen(os.geteuid(), command, nursery, on_unlock=pytest.fail)
    assert (result.outcome, cause in result.detail) == ("failed", True)


async def test_a_command_that_is_itself_the_locker_runs_on_and_its_end_is_the_unlock(
    nursery, no_system_bus, tmp_path, monkeypatch
):
    monkeypatch.setattr("ppia_agent.watch.locking.PASSWORD_SECONDS", 0.01)
    password = tmp_path / "password"
    os.mkfifo(password)
    unlocked = trio.Event()
    result = await lock_screen(os.geteuid(), ["timeout", "100", "cat", str(password)], nursery, unlocked.set)
    assert (result.outcome, result.by_running_locker, unlocked.is_set()) == ("requested", True, False)
    password.write_text("")
    await unlocked.wait()


def test_a_lock_waits_longer_for_logind_than_other_calls_do(logind, monkeypatch):
    logind.call(f"{MANAGER}/session/own", MOCK, "AddMethod", "sssss", SESSION, "Lock", "", "", "time.sleep(1)")
    with closing(Logind()) as ours:
        [session] = ours.sessions()
        monkeypatch.setattr("ppia_reader.logind._CALL_SECONDS", 0.1)
        ours.request_lock(session)
    assert logind.lock_requests() == 1


@pytest.fixture
def locked(logind, monkeypatch):
    """The screen's locker has confirmed already."""
    monkeypatch.setattr("ppia_agent.watch.locking.PASSWORD_SECONDS", 0.01)
    logind.hint(True)
    return logind


async def outcome(nursery):
    return (await lock_screen(os.geteuid(), None, nursery, on_unlock=pytest.fail)).outcome


async def test_a_lock_beside_a_text_console_is_partial_until_its_logout(nursery, locked):
    locked.login("console", os.geteuid(), type="tty")
    assert await outcome(nursery) == "partial"
    locked.switch("own", "console")
    assert await outcome(nursery) == "partial"
    locked.change("console", State=("s", "closing"))
    assert await outcome(nursery) == "locked"


async def test_only_a_refusal_for_the_screen_in_use_fails_a_lock_and_none_spares_a_session(nursery, locked):
    locked.login("second", os.geteuid())
    locked.login("third", os.geteuid())
    locked.refuse_locks("second")
    assert await outcome(nursery) == "locked"
    locked.refuse_locks("own")
    assert await outcome(nursery) == "failed"
    assert locked.lock_requests("third") == 2
