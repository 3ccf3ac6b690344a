"""Each released store and backup comes up to date whole, on SQLite and PostgreSQL, and reopen nothing."""

import json
import shutil
import time
from pathlib import Path

import pytest
from alembic import command
from alembic.config import Config
from sqlalchemy import JSON, MetaData, create_engine, select

from ppia.errors import ProtocolError
from ppia_carrier.config import load_config
from ppia_carrier.store import database as database_module
from ppia_carrier.store import devices, engines, invitations, schema, transfer
from ppia_carrier.store.database import Database
from tests.compatibility.make import FIXTURES
from tests.compatibility.test_fixtures import holds
from tests.support import operate, transaction


def load_as_released(file, engine, version):
    """Fill an empty database with the tables and rows that the release would have written there."""
    tables = MetaData()
    with create_engine(f"sqlite:///{file}").connect() as source, engine.begin() as target:
        config = Config(attributes={"connection": target})
        config.set_main_option("script_location", str(Path(database_module.__file__).with_name("migrations")))
        command.upgrade(config, version)
        tables.reflect(source)
        for table in tables.sorted_tables:
            for column in table.columns:
                if isinstance(column.type, JSON):
                    column.type.none_as_null = True  # as the releases wrote it; otherwise NULL becomes JSON's null
            if table.name != "alembic_version" and (rows := source.execute(select(table)).mappings().all()):
                target.execute(table.delete())  # A migration may have put a first row there.
                target.execute(table.insert(), list(map(dict, rows)))
        target.exec_driver_sql("SELECT setval(pg_get_serial_sequence('audit', 'id'), MAX(id)) FROM audit")
    engine.dispose()


@pytest.fixture
def name():
    return "1-ristretto"


@pytest.fixture(params=["sqlite", "postgresql"])
def released(request, sandbox, name):
    """A released carrier's files. `put_in_place` makes its store: the fixture's, after the given statements."""
    folder = shutil.copytree(FIXTURES / name, sandbox.folder / "released")
    config = load_config(folder / "carrier" / "carrier.toml")
    store = config.store if request.param == "sqlite" else request.getfixturevalue("postgres").new_database()
    carrier = sandbox.new_carrier(config.policy, {"store": store, "keys": config.keys})
    carrier.expected = json.loads((folder / "expected.json").read_text())
    carrier.backup = shutil.copy(config.store, folder / "backup.db")

    def put_in_place(*statements):
        with create_engine(f"sqlite:///{config.store}").begin() as connection:
            for statement in statements:
                connection.exec_driver_sql(statement)
        if request.param == "postgresql":
            load_as_released(config.store, engines.postgres_engine(store), name[0])
        transfer.bring_up_to_date(store)

    carrier.put_in_place = put_in_place
    return carrier


def states(carrier):
    return {row["device"]: row["state"] for row in operate(carrier, "devices")}


@pytest.mark.parametrize("name", ["1-ristretto", "2-typing"])
def test_every_row_survives_and_a_released_backup_restores(released):
    released.put_in_place()
    for _ in range(2):
        assert holds(operate(released, "devices"), released.expected["devices"])
        assert holds(operate(released, "audit")[: len(released.expected["audit"])], released.expected["audit"])
        assert [row["audience"] for row in operate(released, "app", "list")] == ["shop"]
        operate(released, "restore", released.backup, "--replace")

    with Database(released.settings["store"]) as database, database.transaction(write=True) as connection:
        old = connection.execute(select(schema.devices)).first()
        token = invitations.create(connection, "eve", time.time(), 60)
        with pytest.raises(ProtocolError, match="enrolled before"):
            devices.enrol(connection, token, devices.NewEnrolment(old.key_fingerprint, old.policy_id, None), None, 0)


def test_what_version_1_revoked_or_removed_stays_so_through_its_older_backups(released):
    released.put_in_place(
        "UPDATE devices SET revoked_at = 5.25 WHERE revoked_at IS NULL",
        "DELETE FROM applications",
        """INSERT INTO audit (at, event, details) VALUES (5.5, 'remove-application', '{"audience": "shop"}')""",
    )
    for _ in range(2):
        operate(released, "restore", released.backup, "--replace")
        assert set(states(released).values()) == {"revoked"}
        assert operate(released, "app", "list") == []


def test_a_key_that_version_1_replaced_stays_retired(released):
    device = next(row["device"] for row in released.expected["devices"] if row["state"] == "active")
    released.put_in_place(
        f"INSERT INTO audit (at, event, device_id, details) VALUES (5.5, 'replace', '{device}', '{{}}')"
    )
    assert states(released)[device] == "active"
    with transaction(released) as connection:  # The row with the new key is lost, and the backup has the old key.
        devices.delete(connection, device)
    operate(released, "restore", released.backup, "--replace")
    assert device not in states(released)


@pytest.mark.parametrize("name", ["2-typing"])
def test_a_running_lock_out_and_the_days_failures_survive(released):
    now = time.time()
    counters = json.dumps({"failures": [[[now, 3]]], "watch_strikes": [0, 1, now, 7200]})
    released.put_in_place(f"UPDATE devices SET locked_at = {now}, locked_seconds = 3600, counters = '{counters}'")
    row = operate(released, "devices")[1]
    assert (row["state"], row["failures_today"], row["watch_locked_for"] > 3600) == ("locked", 3, True)
