"""A database that is locked, down or damaged: an error that names it, no guess, and recovery without a restart."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import psycopg
import pytest

from ppia_carrier.store import restoring
from ppia_carrier.store.database import Database, StoreError
from tests.support import eventually, invite, operate
from tests.support.services import metrics
from tests.system.faults.relay import REQUEST
from tests.system.faults.rig import failure_of, new_profile, open_rig


@pytest.fixture(scope="module")
def postgres_rig(postgres):
    with open_rig({"store": postgres.new_database() + "?options=-c%20lock_timeout%3D1s"}) as rig:
        yield rig


def is_ready(carrier):
    try:
        build_opener(ProxyHandler({})).open(f"http://{carrier.settings['monitor']}/readyz").close()
    except HTTPError as error:
        error.close()
        return False
    return True


def test_a_locked_sqlite_file_decides_nothing_until_it_is_free(rig):
    before = rig.history()
    with closing(sqlite3.connect(rig.database.name)) as other:
        other.execute("BEGIN IMMEDIATE")
        assert failure_of(rig.accepts).code == "store"
    assert "database is locked; try again, or end the program that holds it" in rig.carrier.log
    assert rig.history() == before
    assert rig.accepts()


def test_a_locked_row_gives_the_owner_and_a_stranger_the_same_error(postgres_rig):
    rig, before = postgres_rig, postgres_rig.history()
    with psycopg.connect(rig.carrier.settings["store"]) as other:
        other.execute("SELECT 1 FROM devices FOR UPDATE")
        owner, stranger = failure_of(rig.accepts), failure_of(rig.accepts, new_profile())
    assert (owner.code, str(owner)) == ("store", str(stranger))
    assert rig.history() == before
    assert rig.accepts()


def test_a_check_waits_out_a_long_restore_as_the_carrier_is_busy_and_not_faulty(postgres_rig, monkeypatch, tmp_path):
    rig, restore, checks = postgres_rig, restoring.restore, []

    def slow_restore(*arguments, **options):
        counts = restore(*arguments, **options)
        checks.append(rig.background.submit(rig.accepts))
        eventually(lambda: checks[0].done() or metrics(rig.carrier)["ppia_sessions_total", "busy"])
        return counts

    operate(rig.carrier, "backup", tmp_path / "backup.db")
    monkeypatch.setattr(restoring, "restore", slow_restore)
    operate(rig.carrier, "restore", tmp_path / "backup.db", "--replace")
    assert checks[0].result()


def test_a_writer_has_bounded_waits_and_cannot_sit_on_a_lock(postgres):
    with Database(postgres.new_database(), create=True) as database, database.transaction(write=True) as connection:
        for setting in ("lock_timeout", "idle_in_transaction_session_timeout"):
            assert connection.exec_driver_sql(f"SHOW {setting}").scalar() != "0"


def test_postgresql_crashing_in_a_session_costs_that_session_only(postgres_rig, postgres):
    rig = postgres_rig
    invitation, before = invite(rig.carrier, rig.user), rig.history()
    response = rig.relay.trap(REQUEST)
    running = rig.background.submit(failure_of, rig.accepts)
    assert response.sprung.wait(60)
    postgres.crash()
    try:
        response.release()
        assert running.result().code == "store"
        assert failure_of(rig.client.enroll, invitation, new_profile()).code == "store"
        assert not is_ready(rig.carrier)
        with pytest.raises(StoreError, match="check that the server runs"):
            operate(rig.carrier, "devices")
    finally:
        postgres.start()
    assert rig.history() == before
    assert is_ready(rig.carrier) and rig.accepts()
    assert rig.client.enroll(invitation, rig.profile)["state"] == "enrolled"


def test_a_restart_of_postgresql_between_sessions_goes_unnoticed(postgres_rig, postgres):
    assert postgres_rig.accepts()
    postgres.crash()
    postgres.start()
    assert postgres_rig.accepts()


def test_a_store_that_is_taken_away_and_put_back_needs_no_restart(rig):
    assert rig.accepts()
    before = rig.history()
    store = Path(rig.database.name)
    store.parent.rename(aside := store.parent.with_name("aside"))
    assert failure_of(rig.accepts).code == "store"
    store.parent.mkdir()
    store.write_bytes(b"damaged!" * 1000)
    assert failure_of(rig.accepts).code == "store"
    assert "then run 'ppia-carrier restore'" in rig.carrier.log
    shutil.rmtree(store.parent)
    aside.rename(store.parent)
    assert rig.history() == before
    assert rig.accepts()
