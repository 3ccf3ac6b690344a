"""Writes what a deployment of this release stores, from invented data. A release that changes a format adds a folder.

python -m tests.system.compatibility.make NAME
"""

import json
import shutil
import sys
from pathlib import Path

from ppia.lab.trial.sandbox import Sandbox
from ppia.rhythm import PRESET
from tests.support import OWNER, POLICY, PROFILE, STRANGER, enrolled_agent, invite, operate
from tests.support.office import Office

FIXTURES = Path(__file__).with_name("fixtures")
SITES_CONFIG = 'version = 1\n\n[sources.sites]\nkind = "file"\npath = "sites.txt"\nwindow = "7d"\n'
TYPING_CONFIG = 'version = 1\n\n[sources.rhythm]\nkind = "keyboard"\n\n[watch]\naction = "observe"\n'


def started_carrier(sandbox, policy_text):
    policy = sandbox.folder / "policy.toml"
    policy.write_text(policy_text)
    carrier = sandbox.new_carrier(policy)
    carrier.config_path.unlink()
    shutil.copy(policy, carrier.folder)
    operate(carrier, "init", "--address", carrier.settings["address"], "--api", "off", "--monitor", "off")
    carrier.start()
    operate(carrier, "app", "add", "shop")
    return carrier


def keep(carrier, agent, config, verdict, target):
    expected = {
        "invitation": invite(carrier, "late", "--expires", "3650d"),
        "verdict": verdict,
        "devices": operate(carrier, "devices"),
        "audit": operate(carrier, "audit"),
    }
    carrier.stop()
    shutil.copytree(carrier.folder, target / "carrier", ignore=shutil.ignore_patterns("daemon.log"))
    shutil.copytree(agent.state_folder, target / "agent")
    (target / "agent.toml").write_text(config)
    (target / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


def make_with_values(suite, target):
    with Sandbox() as sandbox:
        carrier = started_carrier(sandbox, f'version = 1\nsuite = "{suite}"{POLICY}')
        agent, lost = (enrolled_agent(sandbox, carrier, user) for user in ("owner", "lost"))
        for sample in (OWNER, STRANGER):
            agent.client.authenticate(sample)
        operate(carrier, "thresholds", agent.device, "sites=4")
        operate(carrier, "revoke", lost.device)
        keep(carrier, agent, SITES_CONFIG, agent.client.authenticate(PROFILE, audience="shop", nonce="n").token, target)


def make_with_typing(target):
    with Sandbox() as sandbox:
        carrier = started_carrier(sandbox, PRESET.read_text())
        lost = enrolled_agent(sandbox, carrier, "lost", {"rhythm": [f"t{n}" for n in range(128)]})
        operate(carrier, "revoke", lost.device)
        web = {"web.origins": ["https://shop.example.org"], "web.port": int(sandbox.reserve_address().split(":")[1])}
        office = Office(sandbox, carrier, web)
        office.fill_window(office.stranger)
        office.fill_window(office.owner)
        verdict = office.client.authenticate(audience="shop", nonce="n").token
        office.client.authenticate({"rhythm": ["t1"]})
        operate(carrier, "thresholds", office.client.status()["device"], "--watch", "rhythm=50")
        keep(carrier, office.agent, TYPING_CONFIG, verdict, target)


if __name__ == "__main__":
    for suite in ("ristretto", "paillier"):
        make_with_values(suite, FIXTURES / f"{sys.argv[1]}-{suite}")
    make_with_typing(FIXTURES / f"{sys.argv[1]}-typing")
