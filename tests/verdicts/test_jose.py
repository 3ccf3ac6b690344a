"""A stock JWT library in another language."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support import OWNER
from tests.verdicts.support import api_url, ca_path

JOSE = "jose@6.3.1"
SCRIPT = Path(__file__).parents[2] / "examples" / "verify.mjs"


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


def test_jose_verifies_a_verdict_from_the_carriers_key_set(script, carrier, owner):
    def check(token, audience="shop", nonce="n-1"):
        return subprocess.run(
            ["node", script, api_url(carrier), audience, nonce, owner.user],
            input=token,
            capture_output=True,
            text=True,
            env=os.environ | {"NODE_EXTRA_CA_CERTS": str(ca_path(carrier))},
        )

    token, other = (owner.client.authenticate(OWNER, audience="shop", nonce="n-1").token for _ in range(2))
    good = check(token)
    assert good.returncode == 0, good.stderr
    claims = json.loads(good.stdout)
    assert (claims["sub"], claims["device"], claims["amr"]) == (owner.user, owner.device, ["rba"])
    mixed = f"{token.rpartition('.')[0]}.{other.rpartition('.')[2]}"
    for reason, done in {
        "signature": check(mixed),
        "aud": check(token, "bank"),
        "nonce": check(token, nonce="2"),
    }.items():
        assert (done.returncode, done.stdout) == (1, "")
        assert reason in done.stderr
