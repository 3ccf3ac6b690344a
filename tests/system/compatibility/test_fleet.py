"""What a fleet of 0.3.0 stored opens whole: the carrier's store, and each agent's state."""

import json
import shutil
import time
from pathlib import Path

import pytest
from sqlalchemy import MetaData, create_engine, select

from ppia.errors import Denied
from ppia.rhythm.blocks import BLOCK_KEYS
from ppia.verdict import KeySet, verify
from ppia.wire import messages as m
from ppia_agent.keyring import StateFile
from ppia_carrier.config import load_config
from ppia_carrier.store.schema import devices, profiles
from tests.support import attempts, eventually, operate, transaction
from tests.support.devices import BEGIN, Device
from tests.support.events import WATCH, Receiver, notify
from tests.support.office import MODEL, Office
from tests.system.compatibility import make_fleet as made
from tests.system.compatibility.make import FIXTURES
from tests.system.compatibility.stores import (
    AGEING_KEYS,
)

FLEET = FIXTURES / "4-fleet"
# An event is sent for a week at most, and the fixture only gets older.
MAKE_EVENTS_RECENT = f"UPDATE events SET at = {time.time()}"
UNLOCK_ROW = 9  # In the audit log, it ends the rows of "never-refused" and "refused". All the others come later.
# The store's version changes, and a verdict is deleted after its two minutes.
PASSING_TABLES = {"alembic_version", "verdicts"}
# Store 5 keeps these in another form. The tests of the devices' rules and news show that nothing is lost by that.
REPLACED_COLUMNS = {"protocol", "rule_before_doubt", "last_news"}

on_sqlite = pytest.mark.parametrize("released", ["sqlite"], indirect=True)


@pytest.fixture
def name():
    return FLEET.name


@pytest.fixture
def carrier(released):
    released.configure({"watch_retention": "forever", "silent_after": "3650d", "workers": 1})
    return released


def device_of(carrier, user):
    return Device(carrier, StateFile(FLEET / "agents" / user).read().current)


async def answer(carrier, user, sample, begin=BEGIN):
    return await device_of(carrier, user).authenticate(sample, begin, address=carrier.settings["address"])


async def sign_in(carrier, user, sample):
    """What an application that has confirmed no stamp makes of the token: "taken", or its denial's code."""
    last = await answer(carrier, user, sample)
    token = last.token if isinstance(last, m.Accept) else last.blank
    try:
        verify(token, KeySet(operate(carrier, "jwks")[0]), audience=BEGIN.audience, nonce=BEGIN.nonce, user=user)
    except Denied as denial:
        return denial.code
    return "taken"


def all_rows(connection):
    tables = MetaData()
    tables.reflect(connection)
    return {name: connection.execute(select(table)).mappings().all() for name, table in tables.tables.items()}


def missing(old_rows, new_rows, ignored):
    """The old rows that are not among the new ones. A new row may have more keys."""
    wanted = [{key: value for key, value in row.items() if key not in ignored} for row in old_rows]
    return [row for row in wanted if not any(row.items() <= dict(new).items() for new in new_rows)]


@pytest.mark.parametrize("opened_as", ["store", "backup"])
async def test_every_row_survives_and_every_device_is_known(carrier, opened_as):
    with create_engine(f"sqlite:///{carrier.backup}").begin() as connection:
        connection.exec_driver_sql(MAKE_EVENTS_RECENT)
        stored = {table: rows for table, rows in all_rows(connection).items() if table not in PASSING_TABLES}
    listings = dict(carrier.expected)
    if opened_as == "store":
        carrier.put_in_place(MAKE_EVENTS_RECENT)
    else:
        if isinstance(store := carrier.settings["store"], Path):
            store.unlink()
        operate(carrier, "restore", carrier.backup)
        # A restore brings back no unused invitation, and keeps the settings of the store that it fills.
        stored["invitations"] = [row for row in stored["invitations"] if row["spent_at"]]
        del listings["invitations"]
        del stored["settings"]
    carrier.start()

    with transaction(carrier) as connection:
        present = all_rows(connection)
    for table, rows in stored.items():
        assert missing(rows, present[table], REPLACED_COLUMNS) == [], table
    for command, rows in listings.items():
        # The events' times were changed above, and an invitation's note goes by today's date.
        assert missing(rows, operate(carrier, command), AGEING_KEYS | {"time", "note"}) == [], command

    states = {None: "escalated", "stranger": "escalated", "owner": "settled"}
    told = {row["event_id"]: states[row["mark"]] for row in stored["alarms"]}
    assert told and {row["id"]: row["state"] for row in operate(carrier, "alarms")} == told
    assert operate(carrier, "events", "--type", "alarm-escalated", "--type", "alarm-settled") == []

    never_refused = "taken" if opened_as == "store" else "unconfirmed"  # A restore may have lost a refusal.
    assert await sign_in(carrier, "never-refused", made.FIRST) == never_refused
    assert await sign_in(carrier, "enrolled-again", made.FIRST) == never_refused
    assert await sign_in(carrier, "refused", made.FIRST) == "unconfirmed"

    assert isinstance(await answer(carrier, "self-admitted", made.ONLY_LIKE_SIMILAR, WATCH), m.Accept)
    assert await sign_in(carrier, "self-admitted", made.ONLY_LIKE_SIMILAR) == "refused"
    assert await sign_in(carrier, "approved-and-waiting", made.APPROVED) == "unconfirmed"
    assert await sign_in(carrier, "approved-and-waiting", made.WAITING) == "refused"
    [waiting] = (row for row in operate(carrier, "profiles") if row["state"] == "waiting")
    assert waiting["proposed"] and waiting["scores"]
    operate(carrier, "approve", waiting["device"], waiting["profile"])
    assert await sign_in(carrier, "approved-and-waiting", made.WAITING) == "unconfirmed"
    self_admitted = device_of(carrier, "self-admitted")
    operate(carrier, "approve", self_admitted.id, *self_admitted.credentials.further)
    assert await sign_in(carrier, "self-admitted", made.ONLY_LIKE_SIMILAR) == "unconfirmed"
    with pytest.raises(Denied, match="revoked"):
        await answer(carrier, "forgotten", made.FIRST)


@on_sqlite
@pytest.mark.parametrize(
    ("change", "unstamped"),
    [
        pytest.param("SELECT 1", {"never-refused", "enrolled-again", "self-admitted"}, id="as stored"),
        pytest.param(
            "UPDATE devices SET counters = NULL", {"never-refused", "enrolled-again", "self-admitted"}, id="unlocked"
        ),
        pytest.param(
            f"DELETE FROM audit WHERE id < {UNLOCK_ROW}", {"enrolled-again", "self-admitted"}, id="partly pruned"
        ),
        pytest.param("DELETE FROM audit WHERE event != 'auth'", set(), id="no enrolment's row"),
        pytest.param(
            "DELETE FROM audit WHERE event = 'auth' AND user_name != 'refused'",
            {"never-refused", "enrolled-again", "self-admitted"},
            id="only the counters tell",
        ),
        pytest.param("INSERT INTO audit (at, event, details) VALUES (5, 'restore', '{}')", set(), id="restored"),
        pytest.param(
            f"UPDATE audit SET event = 'restore', user_name = NULL, device_id = NULL WHERE id = {UNLOCK_ROW}",
            {"enrolled-again", "self-admitted"},
            id="restored before two enrolled",
        ),
    ],
)
def test_a_device_goes_unstamped_only_if_it_is_proved_never_to_have_been_refused(carrier, change, unstamped):
    carrier.put_in_place(change)
    with transaction(carrier) as connection:
        rows = connection.execute(select(devices.c.user_name, devices.c.epoch)).all()
    assert {row.user_name for row in rows if row.epoch is None} == unstamped
    assert len({row.epoch for row in rows if row.epoch}) == len(carrier.expected["devices"]) - len(unstamped)


@on_sqlite
@pytest.mark.parametrize(
    ("change", "further"),
    [
        pytest.param("SELECT 1", {("approved-and-waiting", 1)}, id="as stored"),
        pytest.param("DELETE FROM audit WHERE event = 'profile'", set(), id="pruned"),
    ],
)
def test_a_further_profile_is_approved_only_if_the_audit_log_says_so(carrier, change, further):
    carrier.put_in_place(change)
    approved = select(devices.c.user_name, profiles.c.number).join_from(devices, profiles).where(profiles.c.approved)
    first = {(row["user"], 0) for row in carrier.expected["devices"]}
    with transaction(carrier) as connection:
        assert set(map(tuple, connection.execute(approved))) == first | further


def test_a_devices_latest_verdict_is_taken_from_the_audit_log(carrier):
    carrier.put_in_place("DELETE FROM audit WHERE user_name = 'enrolled-again' AND details ->> 'decision' = 'accept'")
    with transaction(carrier) as connection:
        latest = {row.user_name: row.last_verdict for row in connection.execute(select(devices)) if row.last_verdict}
    assert latest == {"never-refused": "accept", "refused": "accept", "desk": "reject"}


def test_the_queued_alarms_reach_their_receiver(carrier):
    """One was tried and failed, and the other came while the carrier was waiting to try again."""
    [stored] = load_config(FLEET / "carrier" / "carrier.toml").receivers
    with Receiver() as receiver:
        notify(carrier, {"url": receiver.url, "events": ["alarm"]})
        [moved] = load_config(carrier.config_path).receivers
        carrier.put_in_place(
            MAKE_EVENTS_RECENT,
            f"UPDATE receivers SET id = '{moved.id}' WHERE id = '{stored.id}'",
            f"UPDATE deliveries SET receiver = '{moved.id}' WHERE receiver = '{stored.id}'",
        )
        carrier.start()
        eventually(lambda: len(receiver.webhooks("alarm")) == 2)
        assert sorted(receiver.ids()) == [row["id"] for row in carrier.expected["events"] if row["type"] == "alarm"]


def office_of(sandbox, carrier, user, settings):
    """Today's agent on that user's state. It is not started yet."""
    office = Office(sandbox, carrier, {"carrier": carrier.settings["address"], **settings}, enrol=False)
    office.agent.stop()
    shutil.copytree(FLEET / "agents" / user, office.agent.state_folder, dirs_exist_ok=True)
    return office


@on_sqlite
def test_a_desk_delivers_its_news_and_keeps_its_refusals_and_its_rule(sandbox, carrier):
    carrier.start()
    port = int(sandbox.reserve_address().split(":")[1])
    office = office_of(sandbox, carrier, "desk", {"web.origins": ["https://shop.example.org"], "web.port": port})
    refusals = office.agent.state_folder / "refusals.json"
    recent = json.loads(refusals.read_text()) | {"times": [time.time()]}  # A refusal is forgotten after a day.
    refusals.write_text(json.dumps(recent))
    office.agent.start()

    eventually(lambda: not StateFile(office.agent.state_folder).read().news)
    reports = [row for row in operate(carrier, "audit", "desk") if row["event"] == "report" and row["news"] == "alarm"]
    assert [row["decided_by"] for row in reports] == ["carrier", "agent"]

    office.wait_for("the reader", lambda now: now["sources"][0]["ok"])
    assert office.fill_window(office.owner)["rejects"] == 0
    assert office.client.authenticate()
    assert json.loads(refusals.read_text()) == recent | {"in_a_row": 0}
    [rule] = operate(carrier, "thresholds", "desk")
    assert (rule["thresholds"], rule["watch"]) == ({"rhythm": 72}, {"rhythm": 58})  # The second is its own.
    office.type_and_wait(office.stranger, 8)
    eventually(lambda: office.locks)
    assert attempts(carrier, "desk")[-1]["decision"] == "reject"


@on_sqlite
def test_a_learning_period_goes_on(sandbox, carrier):
    carrier.start()
    office = office_of(sandbox, carrier, "learner", {})
    office.agent.start()
    blocks_left = MODEL.enough_blocks - made.LEARNT_BLOCKS
    office.wait_for("the saved learning", lambda now: now["learning"]["keystrokes_left"] == blocks_left * BLOCK_KEYS)
    office.wait_for("the reader", lambda now: now["sources"][0]["ok"])
    office.type_blocks(office.owner, blocks_left)
    assert office.wait_for("the enrolment", lambda now: not now["learning"])["user"] == "learner"
    office.fill_window(office.owner)
    assert office.client.authenticate()
