"""An invented owner and stranger, and quick ways to operate real daemons.

Operator commands run in this process, on the carrier's real store: a new interpreter for each would double the suite's
time.
"""

import json
import os
import secrets
import subprocess
import time
import tomllib

import trio
from click.testing import CliRunner

from ppia.lab.trial.daemon import python_module
from ppia_carrier.cli import cli as carrier_cli
from ppia_carrier.config import load_config
from ppia_carrier.operations import renewal
from ppia_carrier.operations.site import Site
from tests.support import oracle

PAILLIER = 'suite = "paillier"\npaillier_bits = 1024\ninsecure = true\n'
POLICY = """
needed = 2
[features.sites]
kind = "set"
size = 5
at_least = 3
[features.places]
kind = "similarity"
similarity = "grid"
size = 2
at_least = 2
[features.typing]
kind = "vector"
length = 3
max = 4
at_most = 2
"""
# The cheapest policy that the standard values fit, when only `sites` is sent.
SITES_POLICY = '[features.sites]\nkind = "set"\nsize = 5\nat_least = 3\n'

PROFILE = {
    "sites": ["chess.example", "bakery.example", "trains.example", "seeds.example", "choir.example"],
    "places": ["41207,9310", "41219,9288"],
    "typing": [3, 1, 4],
}
OWNER = {
    "sites": ["chess.example", "trains.example", "seeds.example", "cinema.example"],
    "places": ["41207,9310", "41220,9288"],
    "typing": [3, 2, 4],
}
STRANGER = {"sites": ["chess.example", "poker.example"], "places": ["38410,7725"], "typing": [0, 4, 1]}


def sites(values):
    return {"sites": values["sites"]}


def expected_scores(sample, profile=PROFILE, policy=POLICY):
    features = tomllib.loads(policy)["features"]
    return {name: oracle.score(table, profile.get(name, []), sample.get(name, [])) for name, table in features.items()}


def operate(carrier, *arguments):
    """The JSON lines of a `ppia-carrier` command. Its error is raised."""
    words = [*map(str, arguments), "--config", str(carrier.config_path), "--json"]
    result = CliRunner().invoke(carrier_cli, words, catch_exceptions=False, standalone_mode=False)
    return [json.loads(line) for line in result.stdout.splitlines()]


def new_user():
    return f"user-{secrets.token_hex(4)}"


def invite(carrier, user=None, *options):
    return operate(carrier, "invite", user or new_user(), *options)[0]["invitation"]


def attempts(carrier, *who):
    return [row for row in operate(carrier, "audit", *who) if row["event"] == "auth"]


def prepare_carrier(sandbox, policy=POLICY, settings=None):
    """Initialised, not started. Its policy is the file `carrier.settings["policy"]`.

    It has one worker unless the settings ask for more, because each is a process to start.
    """
    path = sandbox.folder / f"policy-{secrets.token_hex(4)}.toml"
    path.write_text(policy)
    carrier = sandbox.new_carrier(path, {"workers": 1, **(settings or {})})
    operate(carrier, "init")
    return carrier


def start_carrier(sandbox, policy=POLICY, settings=None):
    carrier = prepare_carrier(sandbox, policy, settings)
    carrier.start()
    return carrier


def enrolled_agent(sandbox, carrier, user=None, profile=PROFILE, config=""):
    """A running agent; `agent.user` and `agent.device` say as whom it is enrolled."""
    agent = sandbox.agent(config)
    enrolled = agent.client.enroll(invite(carrier, user), profile)
    agent.user, agent.device = enrolled["user"], enrolled["device"]
    return agent


def run_first(daemon, code):
    """From its next start, the daemon's process runs this Python before its own module."""
    at = daemon.command.index("-m")
    start = f"import runpy; runpy.run_module({daemon.command[at + 1]!r}, run_name='__main__')"
    daemon.command[at : at + 2] = ["-c", f"{code}\n{start}"]


def run_command(module, *arguments, stdin="", environment=None, **options):
    return subprocess.run(
        python_module(module, *arguments),
        input=stdin,
        capture_output=True,
        text=True,
        env=os.environ | (environment or {}),
        timeout=120,
        **options,
    )


def ppia(agent, *arguments, **options):
    return run_command("ppia", *arguments, environment={"PPIA_SOCKET": str(agent.socket_path)}, **options)


def write_json(path, document):
    path.write_text(json.dumps(document))
    return path


def _pause_after(waited):
    """A long wait asks less often, as asking takes the cores from whoever is waited for."""
    return min(0.02 + waited / 10, 0.25)


def eventually(condition, seconds=60):
    """For what another process does in its own time. Returns the first true result."""
    began = time.monotonic()
    while not (result := condition()):
        waited = time.monotonic() - began
        assert waited < seconds, "the condition never became true"
        time.sleep(_pause_after(waited))
    return result


async def until(condition):
    """`eventually`, without blocking the test's own tasks."""
    began = time.monotonic()
    with trio.fail_after(60):
        while not (result := condition()):
            await trio.sleep(_pause_after(time.monotonic() - began))
    return result


def transaction(carrier):
    return Site(load_config(carrier.config_path), print).transaction(write=True)


def grant_renewal(carrier, token, audience):
    """What an application that manages devices does when its second factor has passed."""
    return renewal.renew(Site(load_config(carrier.config_path), print), token, audience)


def store_of(carrier):
    return carrier.folder / "data" / "carrier.db"
