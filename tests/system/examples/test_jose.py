"""A stock JWT library in another language."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support import OWNER, STRANGER, enrolled_agent
from tests.support.verdicts import api_url, ca_path

JOSE = "jose@6.3.1"
SCRIPT = Path(__file__).parents[3] / "examples" / "verify.mjs"


@pytest.fixture(scope="module")
def script(tmp_path_factory):
    if not (shutil.which("node") and shutil.which("npm")):
        pytest.skip("node and npm are not installed")
    folder = tmp_path_factory.mktemp("jose")
    quietly = "--no-save", "--no-package-lock", "--no-audit", "--no-fund", "--ignore-scripts", "--no-update-notifier"
    command = ["npm", "install", "--prefix", folder, "--prefer-offline", "--fetch-retries=0", *quietly, JOSE]
    installed = subprocess.run(command, capture_output=True, text=True, timeout=120)
    if installed.returncode:
        pytest.skip(f"npm could not install {JOSE}: {installed.stderr[:200]}")
    return shutil.copy(SCRIPT, folder)


@pytest.fixture(scope="module")
def agent(shared_sandbox, carrier):
    """Its own, since a refusal would stamp the verdicts of the shared one."""
    return enrolled_agent(shared_sandbox, carrier)


@pytest.fixture(scope="module")
def tokens(agent):
    samples = {"plain": OWNER, "ticket": STRANGER, "stamped": OWNER}
    return {kind: agent.client.authenticate(each, audience="shop", nonce="n-1").token for kind, each in samples.items()}


@pytest.fixture
def check(script, carrier, agent):
    def check(token, *stamps, aud="shop", nonce="n-1", sub=agent.user):
        return subprocess.run(
            ["node", script, api_url(carrier), aud, nonce, sub, *stamps],
            input=token,
            capture_output=True,
            text=True,
            env=os.environ | {"NODE_EXTRA_CA_CERTS": str(ca_path(carrier))},
        )

    return check


def test_jose_verifies_a_verdict_from_the_carriers_key_set(check, tokens, agent):
    good = check(tokens["plain"])
    assert good.returncode == 0, good.stderr
    claims = json.loads(good.stdout)
    assert (claims["sub"], claims["device"], claims["amr"]) == (agent.user, agent.device, ["rba"])
    mixed = check(f"{tokens['plain'].rpartition('.')[0]}.{tokens['stamped'].rpartition('.')[2]}")
    assert (mixed.returncode, mixed.stdout) == (1, "")
    assert "signature" in mixed.stderr


@pytest.mark.parametrize(("kind", "claim"), [("plain", "aud"), ("stamped", "nonce"), ("ticket", "sub")])
def test_a_token_of_another_sign_in_is_refused_and_gives_no_stamp(check, tokens, kind, claim):
    done = check(tokens[kind], **{claim: "another"})
    assert (done.returncode, done.stdout) == (1, "")
    assert f'another "{claim}"' in done.stderr


def test_a_tickets_stamp_confirms_the_next_verdict_and_never_the_ticket(check, tokens, agent):
    unconfirmed = check(tokens["stamped"], "0" * 32)
    denial = json.loads(unconfirmed.stdout)
    assert (unconfirmed.returncode, denial["error"]) == (1, "unconfirmed")
    refused = check(tokens["ticket"], denial["stamp"])
    assert (refused.returncode, json.loads(refused.stdout)) == (1, {"error": "refused", "stamp": denial["stamp"]})
    good = check(tokens["stamped"], "0" * 32, denial["stamp"])
    assert (good.returncode, json.loads(good.stdout)["sub"]) == (0, agent.user)
