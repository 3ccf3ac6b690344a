"""Writes what a deployment of this release stores, from invented data. A release that changes a format adds a folder.

python -m tests.compatibility.make NAME
"""

import json
import shutil
import sys
from pathlib import Path

from ppia.lab.trial.sandbox import Sandbox
from tests.support import OWNER, POLICY, PROFILE, STRANGER, enrolled_agent, invite, operate

FIXTURES = Path(__file__).with_name("fixtures")
AGENT_CONFIG = 'version = 1\n\n[sources.sites]\nkind = "file"\npath = "sites.txt"\nwindow = "7d"\n'


def make(suite, target):
    with Sandbox() as sandbox:
        policy = sandbox.folder / "policy.toml"
        policy.write_text(f'version = 1\nsuite = "{suite}"{POLICY}')
        carrier = sandbox.new_carrier(policy)
        carrier.config_path.unlink()
        shutil.copy(policy, carrier.folder)
        operate(carrier, "init", "--address", carrier.settings["address"], "--api", "off", "--monitor", "off")
        carrier.start()
        agent, lost = (enrolled_agent(sandbox, carrier, user) for user in ("owner", "lost"))
        for sample in (OWNER, STRANGER):
            agent.client.authenticate(sample)
        operate(carrier, "thresholds", agent.device, "sites=4")
        operate(carrier, "revoke", lost.device)
        operate(carrier, "app", "add", "shop")
        verdict = agent.client.authenticate(PROFILE, audience="shop", nonce="n").token
        expected = {
            "invitation": invite(carrier, "late", "--expires", "3650d"),
            "verdict": verdict,
            "devices": operate(carrier, "devices"),
            "audit": operate(carrier, "audit"),
        }
        carrier.stop()
        shutil.copytree(carrier.folder, target / "carrier", ignore=shutil.ignore_patterns("daemon.log"))
        shutil.copytree(agent.state_folder, target / "agent")
        (target / "agent.toml").write_text(AGENT_CONFIG)
        (target / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    for suite in ("ristretto", "paillier"):
        make(suite, FIXTURES / f"{sys.argv[1]}-{suite}")
