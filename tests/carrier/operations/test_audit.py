"""The audit log's retention, export and search."""

import json
import re
import time
from datetime import UTC, datetime

import pytest
from click.testing import CliRunner

from ppia.errors import BadInput, Denied
from ppia.wire import messages as m
from ppia_carrier.cli import cli
from ppia_carrier.operations.history import parse_period
from ppia_carrier.store import audit, schema
from tests.support import (
    PROFILE,
    SITES_POLICY,
    eventually,
    operate,
    prepare_carrier,
    run_command,
    sites,
    transaction,
    until,
)
from tests.support.devices import Device
from tests.support.services import OWNERS_SITES, STRANGERS_SITES

DAY = 86400


def with_old_rows(sandbox, ages, settings=None):
    """Each row's user is its age in days."""
    carrier = prepare_carrier(sandbox, SITES_POLICY, settings)
    rows = [{"at": time.time() - age * DAY, "event": "unlock", "user_name": str(age), "details": {}} for age in ages]
    with transaction(carrier) as connection:
        connection.execute(schema.audit.insert(), rows)
    return carrier


def ages(carrier, *options):
    return [int(row["user"]) for row in operate(carrier, "audit", *options)]


def test_a_serving_carrier_deletes_the_rows_past_its_retention(sandbox):
    carrier = with_old_rows(sandbox, [29, *[31] * (audit.PRUNE_BATCH + 1), 0], {"audit_retention": "30d"})
    carrier.start()
    eventually(lambda: not ages(carrier, "31", "--last", 1))
    assert ages(carrier) == [29, 0]


def test_rows_are_selected_by_age_number_and_user(sandbox):
    carrier = with_old_rows(sandbox, [9, 5, 3, 1])
    assert ages(carrier, "--since", "4d") == [3, 1]
    assert ages(carrier, "--last", 3) == [5, 3, 1]
    assert ages(carrier, "5") == [5]


async def test_the_export_is_strict_json_lines_even_with_an_infinite_dissimilarity(own_carrier):
    device = await Device.enrol(own_carrier, sites(PROFILE), user='Zoë "Z"')
    for sample in (OWNERS_SITES, STRANGERS_SITES, {}):
        await device.authenticate(sample)
    done = run_command("ppia_carrier", "audit", device.id, "--json", "--config", own_carrier.config_path)
    rows = [json.loads(line, parse_constant=int) for line in done.stdout.splitlines()]
    assert {row["user"] for row in rows} == {'Zoë "Z"'}
    assert [(row["event"], row.get("decision"), row.get("scores")) for row in rows] == [
        ("enrol", None, None),
        ("auth", "accept", {"sites": 3}),
        ("auth", "reject", {"sites": 1}),
        ("auth", "reject", {"sites": 0}),
    ]
    assert rows[-1]["dissimilarity"] == {"sites": "inf"}


def test_a_serving_carrier_deletes_passed_watch_checks_after_thirty_days(sandbox):
    carrier = with_old_rows(sandbox, [40])
    with transaction(carrier) as connection:
        for age in (31, 29):
            audit.append(
                connection,
                time.time() - age * DAY,
                audit.Auth(decision="accept", suite="", audience="", nonce=""),
                str(age),
                passed_watch=True,
            )
        audit.append(connection, time.time(), audit.Unlock(), "0")  # The store's time begins at its last row.
    carrier.start()
    eventually(lambda: ages(carrier) == [40, 29, 0])


def test_a_name_that_nobody_has_is_said_to_be_so_with_the_near_ones(sandbox):
    carrier = prepare_carrier(sandbox, SITES_POLICY)

    def command(*words, stdin=None):
        return CliRunner().invoke(cli, [*words, "--config", str(carrier.config_path)], input=stdin)

    invited = command("invite", "-", stdin="ben@corp.example\ncarla\n").stdout
    assert [line.split()[0] for line in invited.splitlines()] == ["ben@corp.example", "carla"]
    assert "no such user: 'ben'; did you mean 'ben@corp.example'?" in command("audit", "ben").stderr
    assert "no such user: 'carlla'; did you mean 'carla'?" in command("devices", "carlla").stderr
    assert "did you mean 'ben@corp.example'?" in str(command("revoke", "ben").exception)
    assert command("audit", "carla").stderr == ""


TUESDAY = datetime(2030, 1, 29, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    ("since", "until", "start", "end"),
    [
        ("2030-01-29", "2030-01-29", 0, DAY),
        ("20300129", "2030-01-30", 0, 2 * DAY),
        ("2030-01-29 01:00", "2030-01-29T02:00:00Z", 3600, 7201),
        ("2030-01-29T00:00+01:00", "1h", -3600, DAY - 3600),
        ("2d", "86400", -DAY, 0),
    ],
)
def test_a_period_is_in_utc_and_includes_both_ends(since, until, start, end):
    assert parse_period(since, until, TUESDAY + DAY) == (TUESDAY + start, TUESDAY + end)


@pytest.mark.parametrize(
    ("since", "until", "message"),
    [("1d", "2d", "is not after"), ("01/02/2030", None, "--since: .* A date is like"), (None, "2030-02-30", "--until")],
)
def test_a_period_that_is_backwards_or_unreadable_is_refused(since, until, message):
    with pytest.raises(BadInput, match=message):
        parse_period(since, until, TUESDAY)


def test_conditions_combine_and_last_counts_what_matches(clerk):
    attempts = [(-0.5, "reject", "é"), (0, "reject", "é"), (1, "locked", "é"), (2, "accept", "é"), (3, "reject", "b")]
    for number, (seconds, decision, audience) in enumerate([*attempts, (DAY, "reject", "é")]):
        row = audit.Auth(decision=decision, suite="", audience=audience, nonce="", session=str(number))
        clerk.write(audit.append, TUESDAY + seconds, row)
    clerk.write(audit.append, TUESDAY, audit.Revoke("half a pair: \udc80"))

    def found(**conditions):
        return [int(row["session"]) for row in clerk.audit(since=TUESDAY, before=TUESDAY + DAY, **conditions)]

    assert found(decisions=["reject"]) == [1, 4]
    assert found(decisions=["reject", "locked"], audience="é") == [1, 2]
    assert found(decisions=["reject"], audience="é", last=1) == [1]
    assert found(session="3") == [3]


async def test_each_line_of_the_log_finds_its_row_which_keeps_the_threshold_of_its_time(own_carrier):
    device = await Device.enrol(own_carrier, sites(PROFILE))
    audience = 'a" session=0 duration=1ms'
    operate(own_carrier, "thresholds", device.id, "sites=2")
    for sample in (OWNERS_SITES, *[STRANGERS_SITES] * 6):
        await device.authenticate(sample, m.Begin(audience, "nonce"))
    operate(own_carrier, "thresholds", device.id, "sites=4")
    operate(own_carrier, "revoke", device.id)
    with pytest.raises(Denied):
        await device.authenticate(OWNERS_SITES, m.Begin(audience, "nonce"))

    line = rf"device {device.id} of \S+ (\w+)[^=]*; duration=\d+ms session=(\w+) audience=([^=\n]*)\n"
    rows = []
    for decision, session, quoted in re.findall(line, own_carrier.log):
        [row] = operate(own_carrier, "audit", "--session", session)
        assert (row["decision"], row["audience"]) == (decision, json.loads(quoted))
        rows.append(row)
    assert [row["decision"] for row in rows] == ["accept", *["reject"] * 5, "locked", "revoked"]
    assert operate(own_carrier, "audit", "--session", rows[0]["verdict"]) == rows[:1]
    assert "why" not in rows[0]
    assert rows[1]["failed"] == {"sites": 2}
    assert rows[6]["why"] == f"locked out until {rows[5]['locked_until']}, with 5 failed in 24 hours"

    days = ["--since", rows[1]["time"][:10], "--until", rows[5]["time"][:10]]
    words = ["audit", device.user, *days, "--decision", "reject", "--audience", audience]
    table = CliRunner().invoke(cli, [*words, "--config", str(own_carrier.config_path)]).stdout
    assert table.count("failed=sites:2") == table.count("sites scored 1, and needed at least 2") == 5


async def test_a_session_that_ends_without_a_decision_is_in_the_log_too(own_carrier):
    device = await Device.enrol(own_carrier, sites(PROFILE))
    async with device.challenged():
        pass
    await until(lambda: re.search(rf"{device.id} of \S+ no decision; duration=\d+ms .* audience=test", own_carrier.log))
