"""Our reading of a write-ahead log, against logs that SQLite wrote."""

import sqlite3
from contextlib import closing

import pytest

from ppia_agent.sources import snapshot as module
from ppia_agent.sources.base import SourceFault, file_stamp
from ppia_agent.sources.snapshot import snapshot


@pytest.fixture
def path(tmp_path):
    return tmp_path / "db"


@pytest.fixture
def owner(path):
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        for pragma in ("locking_mode = EXCLUSIVE", "journal_mode = WAL", "synchronous = OFF", "cache_size = 2"):
            database.execute(f"PRAGMA {pragma}")
        database.execute("CREATE TABLE t (n, padding)")
        yield database


def insert(owner, numbers):
    owner.executemany("INSERT INTO t VALUES (?, zeroblob(1500))", [(number,) for number in numbers])


def rows(path):
    with closing(snapshot(path)) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        return [number for (number,) in database.execute("SELECT n FROM t")]


def test_rows_in_the_log_are_read_and_no_file_is_made_or_touched(owner, path):
    insert(owner, range(50))
    (path.parent / "link").symlink_to(path)
    before = [file_stamp(each) for each in (path.parent, *sorted(path.parent.iterdir()))]
    assert rows(path) == rows(path.parent / "link") == list(range(50))
    assert [file_stamp(each) for each in (path.parent, *sorted(path.parent.iterdir()))] == before


def test_uncommitted_rows_are_left_out(owner, path):
    insert(owner, [1])
    owner.execute("BEGIN")
    insert(owner, range(200))
    assert rows(path) == [1]


def test_frames_from_before_a_checkpoint_are_left_out_and_the_file_may_shrink(owner, path):
    insert(owner, range(50))
    owner.execute("PRAGMA wal_checkpoint(RESTART)")
    owner.execute("DELETE FROM t WHERE n > 1")
    owner.execute("VACUUM")
    assert rows(path) == [0, 1]


def test_a_torn_frame_ends_the_log(owner, path):
    insert(owner, [1, 2])
    with path.with_name("db-wal").open("r+b") as log:
        log.seek(-8, 2)
        log.write(b"torn")
    assert rows(path) == [1]


def test_a_checkpoint_between_reading_the_two_files_is_noticed(owner, path, monkeypatch):
    insert(owner, range(50))
    content, pending = module._content, ["PRAGMA wal_checkpoint(TRUNCATE)"]

    def interrupted(file, **options):
        if file.name == "db-wal" and pending:
            owner.execute(pending.pop())
        return content(file, **options)

    monkeypatch.setattr(module, "_content", interrupted)
    assert rows(path) == list(range(50))


def test_a_commit_through_a_rollback_journal_is_waited_for(owner, path, monkeypatch):
    owner.executescript("PRAGMA journal_mode = TRUNCATE; BEGIN")
    insert(owner, range(200))
    monkeypatch.setattr(module.time, "sleep", lambda seconds: seconds and owner.commit())
    assert rows(path) == list(range(200))


def test_a_huge_file_is_refused(owner, path, monkeypatch):
    monkeypatch.setattr(module, "MAX_BYTES", 100)
    with pytest.raises(SourceFault, match="larger than the limit"):
        snapshot(path)
