import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from ppia.errors import BadInput
from ppia_carrier.store import schema
from ppia_carrier.store.database import Database, StoreError
from tests.support.clerk import contents, race


def test_the_migrations_make_exactly_the_tables_of_the_schema(database):
    with database.transaction(write=False) as connection:
        context = MigrationContext.configure(connection, opts={"compare_type": True})
        assert compare_metadata(context, schema.metadata) == []
        assert context.get_current_revision() == schema.REVISION


def test_a_newer_schema_is_refused_and_left_alone(store, clerk):
    clerk.fill()
    clerk.write(lambda connection: connection.exec_driver_sql("UPDATE alembic_version SET version_num = '999'"))
    before = contents(clerk.database)
    with pytest.raises(BadInput, match="version 999, from a newer ppia; upgrade"):
        Database(store)
    assert contents(clerk.database) == before


def test_carriers_that_start_together_migrate_once(postgres):
    # Alembic's context is global to a process, so real processes race here.
    program = "import sys; from ppia_carrier.store.database import Database; Database(sys.argv[1], create=True)"
    run = partial(subprocess.run, [sys.executable, "-c", program, postgres.new_database()], capture_output=True)
    assert [(done.returncode, done.stderr) for done in race(run, run)] == [(0, b"")] * 2


def test_a_missing_or_empty_store_is_no_fresh_start(store):
    if isinstance(store, Path):
        with pytest.raises(BadInput, match="there is no store"):
            Database(store)
        store.parent.mkdir()
        store.touch()
    with pytest.raises(BadInput, match="empty or not a ppia store"):
        Database(store)


def test_commits_are_synchronous_whatever_the_server_or_the_url_adds(postgres, tmp_path):
    url = postgres.new_database()
    postgres.execute(f"ALTER DATABASE {url.rpartition('/')[2]} SET synchronous_commit = off")
    for store, query, expected in [
        (url + "?options=-c%20work_mem%3D5MB", "SELECT current_setting('synchronous_commit')", "on"),
        (url + "?options=-c%20work_mem%3D5MB", "SELECT current_setting('work_mem')", "5MB"),
        (tmp_path / "carrier.db", "PRAGMA synchronous", 2),
    ]:
        with Database(store, create=True) as database, database.transaction(write=True) as connection:
            assert connection.exec_driver_sql(query).scalar() == expected


@pytest.mark.parametrize(
    ("url", "kind", "words"),
    [
        ("postgresql://ppia:hunter2@{address}/postgres", StoreError, "password authentication failed"),
        ("postgresql://ppia:x@hunter2@{address}/postgres?host=127.0.0.1", BadInput, "%40"),
        ("postgresql://ppia:hunter2@127.0.0.1:port/postgres", BadInput, "not a valid URL"),
        ("postgresql://ppia:hunter2@{address}/postgres?colour=red", BadInput, "libpq's names"),
    ],
)
def test_a_wrong_url_is_named_without_its_password(postgres, url, kind, words):
    with pytest.raises(kind, match=words) as raised:
        Database(url.format(address=postgres.address))
    assert "hunter2" not in str(raised.value)
