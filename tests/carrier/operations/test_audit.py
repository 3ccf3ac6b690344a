"""The audit log's retention and export."""

import json
import time

from click.testing import CliRunner

from ppia_carrier.cli import cli
from ppia_carrier.store import audit, schema
from tests.support import PROFILE, SITES_POLICY, eventually, operate, prepare_carrier, run_command, sites, transaction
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
