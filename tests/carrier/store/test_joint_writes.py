"""Writes that share a commit: each has its own outcome, and none has one before the commit."""

import threading
from functools import partial

import pytest
import trio
from sqlalchemy import event, text
from trio.testing import wait_all_tasks_blocked

from ppia.common.tasks import gather
from ppia.errors import Denied, PpiaError
from ppia_carrier.store.database import Database, StoreError


@pytest.fixture
def database(tmp_path):
    with Database(tmp_path / "carrier.db", create=True) as database:
        with database.transaction(write=True) as connection:
            connection.execute(text("CREATE TABLE marks (mark INTEGER PRIMARY KEY)"))
            connection.execute(text("CREATE TABLE ties (mark REFERENCES marks DEFERRABLE INITIALLY DEFERRED)"))
        yield database


def mark(number, connection):
    connection.execute(text("INSERT INTO marks VALUES (:number)"), {"number": number})
    return number


def mark_and_refuse(connection):
    mark(9, connection)
    raise Denied("no")


def spoil_the_commit(connection):
    connection.execute(text("INSERT INTO ties VALUES (99)"))


def marks(database):
    with database.transaction(write=False) as connection:
        return connection.scalars(text("SELECT mark FROM marks")).all()


async def queued_together(database, *operations):
    """The outcomes of operations that all arrive while another write has SQLite's turn."""
    release = threading.Event()

    async def outcome(operation):
        await wait_all_tasks_blocked()
        try:
            return await database.write_jointly(operation)
        except PpiaError as error:
            return type(error)

    async def let_go():
        await wait_all_tasks_blocked(0.05)
        release.set()

    hold = partial(database.write, lambda connection: release.wait(30))
    return (await gather(hold, let_go, *(partial(outcome, each) for each in operations)))[2:]


async def test_those_who_wait_share_one_commit_and_a_refusal_undoes_only_its_own(database):
    commits = []
    event.listen(database._engine, "commit", commits.append)
    assert await queued_together(database, partial(mark, 1), mark_and_refuse, partial(mark, 2)) == [1, Denied, 2]
    assert (len(commits), marks(database)) == (2, [1, 2])


async def test_a_commit_that_fails_answers_nobody(database):
    assert await queued_together(database, partial(mark, 1), spoil_the_commit, partial(mark, 2)) == [StoreError] * 3
    assert marks(database) == []


async def test_a_caller_who_gives_up_while_waiting_writes_nothing(database):
    release = threading.Event()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(database.write, lambda connection: release.wait(30))
        await wait_all_tasks_blocked()
        with trio.move_on_after(0.01):
            await database.write_jointly(partial(mark, 1))
        release.set()
    await database.write_jointly(partial(mark, 2))
    assert marks(database) == [2]


async def test_only_a_write_that_asks_for_company_waits_and_only_just_after_a_commit(database, monkeypatch):
    monkeypatch.setattr("ppia_carrier.store.database._COMPANY_SECONDS", 3600)
    with trio.fail_after(30):
        await database.wait_for_company()
        await database.write_jointly(partial(mark, 1))
        await database.write_jointly(partial(mark, 2))
    with trio.move_on_after(0.01) as waiting:
        await database.wait_for_company()
    assert waiting.cancelled_caught
