"""What `ppia-carrier check` says of a reload."""

import time

import pytest
from click.testing import CliRunner

from ppia.decisions.judgement import Budgets
from ppia.features.policy_file import load_policy
from ppia_carrier.cli import cli
from ppia_carrier.store import devices, policies
from tests.support import SITES_POLICY, operate, run_command
from tests.support.clerk import contents


@pytest.fixture
def carrier(sandbox, clerk):
    """Never started. Its store has two devices, and a third that is revoked."""
    (policy := sandbox.folder / "policy.toml").write_text(SITES_POLICY)
    clerk.write(policies.audit_lockout, Budgets())
    enrolled = [clerk.enrol(clerk.invite(user)) for user in ("ana", "Bo Li", "gone")]
    clerk.write(devices.revoke, enrolled[-1], time.time())
    return sandbox.new_carrier(policy, {"store": clerk.database.store})


def test_a_threshold_alone_leaves_nobody_behind(carrier):
    assert operate(carrier, "check")[0]["changes"] == []
    carrier.settings["policy"].write_text(SITES_POLICY.replace("at_least = 3", "at_least = 2"))
    carrier.configure({"lockout.attempts": 3})
    [checked] = operate(carrier, "check")
    assert checked["due"] == 0
    assert checked["changes"] == [
        {"setting": "features.sites.at_least", "was": 3, "becomes": 2},
        {"setting": "lockout.attempts", "was": 5, "becomes": 3},
    ]


def test_a_new_shape_names_who_would_stay_and_the_rule_that_a_reload_gives_them(carrier, clerk):
    near = '[features.near]\nkind = "similarity"\nsimilarity = "table"\ntable = [["a", "b", 1]]\nsize = 1\nat_least = 1'
    carrier.settings["policy"].write_text(SITES_POLICY.replace("at_least = 3", 'at_least = 4\nignore = ["a"]') + near)
    before = contents(clerk.database)
    [checked] = operate(carrier, "check")
    text = CliRunner().invoke(cli, ["check", "--config", str(carrier.config_path)]).stdout
    assert contents(clerk.database) == before
    for part in ("sites.ignore: not set -> a list of 1", "near.table: not set -> a list of 1", '"Bo Li"', "ana"):
        assert part in text
    assert "gone" not in text

    clerk.write(policies.put_in_force, load_policy(carrier.settings["policy"]))
    due = {row["device"]: row["user"] for row in operate(carrier, "devices", "--due")}
    [older] = checked["older_rules"]
    assert (checked["due"], older["devices"]) == (2, due)
    assert older["rule"] == {"needed": 1, "features.sites.at_least": 4, "features.sites.weight": 1}
    assert operate(carrier, "thresholds", "ana")[0]["thresholds"] == {"sites": 4}


def test_without_a_store_it_checks_the_files_and_makes_none(sandbox):
    (policy := sandbox.folder / "policy.toml").write_text(SITES_POLICY)
    carrier = sandbox.new_carrier(policy)
    done = run_command("ppia_carrier", "check", "--config", carrier.config_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert "are good" in done.stdout and "there is no store" in done.stdout
    assert operate(carrier, "check")[0]["due"] is None
    assert list(carrier.folder.iterdir()) == [carrier.config_path]
