"""`ppia soak` with the operator's own policy, store or running carrier."""

import json
import random
import tomllib

import psycopg
import pytest
import trio
from click.testing import CliRunner

from ppia.cli.soak import soak
from ppia.errors import BadInput, PpiaError
from ppia.features.policy_file import parse_policy
from ppia.lab.soak import display, remote
from ppia.lab.soak.population import Person
from ppia.lab.soak.store import borrowed
from ppia.lab.soak.values import invent_close_together
from ppia.rhythm import PRESET
from tests.support import attempts, new_user, operate
from tests.support.clerk import contents

NEAR = 'kind = "similarity"\nsize = 4\nat_least = 7\nsimilarity = '
KINDS = {
    "strict": 'kind = "set"\nsize = 20\nat_least = 20',
    "grid": f'{NEAR}"grid"\nignore = {json.dumps([f"{x},{y}" for x in range(9) for y in range(9)])}',
    "radius": f'{NEAR}"radius"\nradius = 1',
    "h3": f'{NEAR}"h3"',
    "coarse": f'{NEAR}"h3"\nresolution = 0',
    "table": f'{NEAR}"table"\nsame = 2\ntable = [["a", "b", 1]]',
    "scaled": 'kind = "vector"\nlength = 4\nmax = 7\nlow = 100\nhigh = 900\nat_most = 3',
}


def soaked(*arguments):
    result = CliRunner().invoke(soak, [*map(str, arguments), "--json"], catch_exceptions=False, standalone_mode=False)
    return result.return_value, json.loads(result.stdout)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_gets_full_samples_of_which_some_pass_and_some_fail(kind):
    policy = parse_policy(tomllib.loads(f"[features.f]\n{KINDS[kind]}"))
    shape = policy.shape.features["f"]
    drawn = [Person("ana", policy, 0).attempt(number) for number in range(40)]
    assert {len(attempt.values["f"]) for attempt in drawn} == {shape.most_values}
    assert {attempt.decision for attempt in drawn} == {"accept", "reject"}
    own = shape.prepare(invent_close_together(shape, random.Random(0)))
    assert policy.accepts({"f": shape.scorer(own)(own)})


def test_the_typing_preset_with_a_table_on_postgresql_which_is_left_empty(tmp_path, postgres):
    (tmp_path / "near.csv").write_text("a,b,1\nb,c,1\n")
    (policy := tmp_path / "policy.toml").write_text(
        f'{PRESET.read_text()}\n[features.near]\n{NEAR}"table"\nsame = 2\ntable = "near.csv"'
    )
    url = postgres.new_database()
    status, report = soaked("--policy", policy, "--store", url, "--devices", 2, "--agents", 1, "--seconds", 0.001)
    assert (status, report["findings"]) == (0, [])
    assert report["audited"] == 16 and report["decisions"].keys() == {"accept", "reject"}
    assert report["carrier_ms"] > 0
    assert 128 * 32 < report["device_bytes"] < 3 * 128 * 32  # Each trait is stored as a point, at least.
    with psycopg.connect(url) as connection:
        assert connection.execute("SELECT * FROM pg_tables WHERE schemaname = 'public'").fetchall() == []


def test_a_store_that_a_carrier_has_only_initialised_is_refused_and_kept(database):
    before = contents(database)
    with pytest.raises(BadInput, match="a carrier's data"):
        soaked("--store", database.store, "--devices", 1, "--seconds", 0.001)
    assert contents(database) == before


def test_only_what_the_soak_made_is_removed(tmp_path, postgres):
    with borrowed(tmp_path / "new.db", (tmp_path / "new.db-wal").touch):
        pass
    assert list(tmp_path.iterdir()) == []
    url = postgres.new_database()
    with psycopg.connect(url, autocommit=True) as connection:
        with borrowed(url, lambda: connection.execute("CREATE TABLE ours ()")):
            connection.execute("CREATE TABLE theirs ()")
        left = connection.execute("SELECT tablename FROM pg_tables WHERE schemaname = 'public'").fetchall()
    assert left == [("theirs",)]


@pytest.mark.parametrize("url", ["postgresql://u:hunter2%@/d", "postgresql://u@/d?pasword=hunter2", "password=hunter2"])
def test_a_bad_url_is_not_quoted(url):
    with pytest.raises(PpiaError, match="--store") as refusal:
        soaked("--store", url, "--devices", 1)
    assert "hunter2" not in str(refusal.value)


def invitations_file(carrier, folder):
    """Returns the file, and its two users."""
    invited = operate(carrier, "invite", new_user(), new_user())
    (path := folder / "invited.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in invited))
    return path, [row["user"] for row in invited]


def states(carrier, users):
    return [row["state"] for user in users for row in operate(carrier, "devices", user)]


def test_a_running_carrier_is_loaded_within_its_limits_and_keeps_no_usable_device(own_carrier, tmp_path):
    own_carrier.configure({"limits.per_device_per_minute": 2})
    own_carrier.reload()
    path, users = invitations_file(own_carrier, tmp_path)
    status, report = soaked("--invitations", path, "--seconds", 1)
    assert (status, report["concurrency"], report["not_retired"]) == (0, 2, [])
    assert report["decisions"] == {"accept": sum(len(attempts(own_carrier, user)) for user in users)}
    assert report["sessions"] == 2
    assert report["paced"] or report["max"] > 0.5  # unless the first sessions took all the time
    assert states(own_carrier, users) == ["revoked"] * 2
    assert "2 revoked devices" in "\n".join(display.remote_summary(report))


async def test_a_run_that_is_cancelled_retires_its_devices_too(own_carrier, tmp_path):
    path, users = invitations_file(own_carrier, tmp_path)
    enrolled = []

    def cancel_after_the_last():
        enrolled.append(True)
        if len(enrolled) == len(users):
            scope.cancel()

    with trio.CancelScope() as scope:
        await remote.run_remote_soak(remote.read_invitations(path), 0, 2, 60, cancel_after_the_last, print, pytest.fail)
    assert scope.cancelled_caught and states(own_carrier, users) == ["revoked"] * 2


def test_a_device_that_is_refused_stops_before_a_lock_out(own_carrier, tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "invent_close_together", lambda shape, chance: ["too.few"])
    status, report = soaked("--invitations", invitations_file(own_carrier, tmp_path)[0])
    assert (status, report["decisions"]) == (1, {"reject": 2})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [(lambda text: text + "ana\n", "line 3: expected"), (lambda text: text * 2, "twice"), (lambda text: "", "has no")],
)
def test_a_bad_file_spends_no_invitation(own_carrier, tmp_path, spoil, message):
    path, users = invitations_file(own_carrier, tmp_path)
    path.write_text(spoil(path.read_text()))
    with pytest.raises(BadInput, match=message):
        soaked("--invitations", path)
    assert states(own_carrier, users) == []


@pytest.mark.parametrize("options", ["--invitations a --devices 40", "--policy a --suite paillier"])
def test_options_that_would_be_ignored_are_refused(options):
    with pytest.raises(BadInput, match="does not go with"):
        soaked(*options.split())
