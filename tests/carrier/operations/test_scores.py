"""`ppia-carrier scores`, on invented scores that are written straight into the audit log."""

import random
import statistics
import time
import tomllib

import pytest

from ppia.decisions.judgement import WATCH_AUDIENCE
from ppia.errors import BadInput
from ppia.features.policy_file import parse_policy
from ppia_carrier.store import audit, devices, policies
from ppia_carrier.store.database import Database
from tests.support import operate, prepare_carrier
from tests.support.clerk import Clerk
from tests.support.services import printed

POLICY = """
[features.rhythm]
kind = "set"
size = 128
at_least = 62
watch_at_least = 48
[features.reach]
kind = "vector"
length = 4
max = 10
at_most = 9
"""


@pytest.fixture
def store(request, tmp_path):
    return request.getfixturevalue("postgres").new_database() if hasattr(request, "param") else tmp_path / "carrier.db"


@pytest.fixture
def clerk(sandbox, store):
    carrier = prepare_carrier(sandbox, POLICY, {"store": store})
    with Database(store) as database:
        clerk = Clerk(database, sandbox.folder)
        clerk.carrier, clerk.policy_id = (
            carrier,
            clerk.write(policies.put_in_force, parse_policy(tomllib.loads(POLICY))),
        )
        yield clerk


def attempt(decision, audience, **details):
    return audit.Auth(decision=decision, suite="ristretto", audience=audience, nonce="n", **details)


def log_scores(clerk, device, audience, scores, days_ago=0):
    with clerk.database.transaction(write=True) as connection:
        for score in scores:
            event = attempt("accept", audience, scores={"rhythm": score, "reach": score // 8})
            audit.append(connection, time.time() - days_ago * 86400, event, device.user, device.id)


def rows_of(clerk, *arguments):
    return {(row["user"], row["feature"], row["kind"]): row for row in operate(clerk.carrier, "scores", *arguments)}


def test_every_figure_equals_a_plain_count(clerk, tmp_path):
    chance, logged = random.Random(1), {}
    laptops = {user: clerk.enrol(clerk.invite(user)) for user in ("ana", "$bo^$")}
    clerk.write(devices.update, laptops["ana"].id, watch_thresholds={"rhythm": 40})
    for user, kind in [(user, kind) for kind in ("watch", "verdict", "watch") for user in laptops]:
        scores = [round(chance.gauss(66, 12)) for _ in range(41)]
        log_scores(clerk, laptops[user], WATCH_AUDIENCE if kind == "watch" else "sudo", scores)
        clerk.write(audit.append, time.time(), attempt("locked", "sudo"), user, laptops[user].id)
        for whose in (user, None):
            logged.setdefault((whose, kind), []).extend(scores)

    rows = rows_of(clerk, "--plot", tmp_path / "scores.svg")
    assert len(rows) == 2 * len(logged)
    for (user, kind), scores in logged.items():
        row, threshold = rows[user, "rhythm", kind], 62 if kind == "verdict" else 40 if user == "ana" else 48
        summary = len(scores), min(scores), statistics.median_low(scores), max(scores)
        assert (row["checks"], row["lowest"], row["median"], row["highest"]) == summary
        assert row["refused"] == sum(score < threshold for score in scores) == row["would_refuse"][str(threshold)]
        assert all(count == sum(score < int(each) for score in scores) for each, count in row["would_refuse"].items())
        assert rows[user, "reach", kind]["refused"] == sum(score // 8 > 9 for score in scores)
    assert "watch_at_least = 48" in (tmp_path / "scores.svg").read_text()
    assert {user for user, _, _ in rows_of(clerk, "ana")} == {"ana"}
    share = rows[None, "rhythm", "watch"]["refused"] / len(logged[None, "watch"])
    assert f"{share:.1%}*" in printed(clerk.carrier, "scores").stdout.partition("all 2 devices: rhythm")[2]


@pytest.mark.parametrize("store", ["postgresql"], indirect=True)
def test_scores_of_an_earlier_profile_or_past_the_watchs_retention_are_left_out(clerk):
    old = clerk.enrol()
    log_scores(clerk, old, "sudo", [1])
    device = clerk.enrol(previous=old)
    for audience in (WATCH_AUDIENCE, "sudo"):
        log_scores(clerk, device, audience, [2], days_ago=31)
        log_scores(clerk, device, audience, [3])
    assert [rows_of(clerk)["alice", "rhythm", kind]["lowest"] for kind in ("watch", "verdict")] == [3, 2]
    assert rows_of(clerk, "--since", "1d")["alice", "rhythm", "verdict"]["scores"] == {"3": 1}


def test_no_scores_and_a_bad_plot_name_are_explained(clerk, tmp_path):
    done = printed(clerk.carrier, "scores", "--plot", tmp_path / "scores.png")
    assert done.stdout == "No scores in the audit log.\n" and "was not written" in done.stderr
    with pytest.raises(BadInput, match="plot's format"):
        operate(clerk.carrier, "scores", "--plot", tmp_path / "scores.txt")
