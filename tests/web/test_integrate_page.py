"""The first commands of docs/integrate.md, as written but for their ports, and the example's cookies."""

import json
import os
import re
import subprocess
import sys
from http.cookiejar import CookieJar
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import HTTPCookieProcessor, ProxyHandler, build_opener

import pytest

from examples.service import FIRST_ADDRESS, PASSWORDS
from ppia.lab.trial.sandbox import Sandbox
from tests.sources.browsers import running
from tests.web.support import ask, free_port

CHECKOUT = Path(__file__).parents[2]


class Visitor:
    """Does what the page does, with cookies of its own."""

    def __init__(self, url, agent_port):
        self.url, self.agent_port = url, agent_port
        self.opener = build_opener(ProxyHandler({}), HTTPCookieProcessor(CookieJar()))
        self.opener.open(url, timeout=60).close()

    def post(self, path, **form):
        try:
            response = self.opener.open(self.url + path, json.dumps(form).encode(), timeout=60)
        except HTTPError as refusal:
            response = refusal
        with response:
            return json.load(response)

    def give_password(self):
        return self.post("/password", user="alice", password=PASSWORDS["alice"])["ticket"]

    def token(self, ticket):
        return ask(self.agent_port, json.dumps({"nonce": ticket}).encode(), origin=self.url).document.get("token", "")

    def give_verdict(self, ticket):
        return self.post("/verdict", ticket=ticket, verdict=self.token(ticket))


@pytest.fixture(scope="module")
def visit():
    script = re.search(r"```sh\n(.*?)```", (CHECKOUT / "docs" / "integrate.md").read_text(), re.DOTALL)[1]
    with Sandbox() as sandbox:
        ports = {usual: free_port(sandbox) for usual in ("7443", "7444", "7445", "8000")}
        script = script.replace("--monitor off", "--monitor off --api localhost:7444")
        script = re.sub("|".join(ports), lambda found: str(ports[found[0]]), script)
        environment = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "TMPDIR": str(sandbox.folder)}
        options = {"cwd": CHECKOUT, "env": environment, "stdout": subprocess.PIPE, "stderr": None, "text": True}
        with running(["bash", "-ec", f"trap 'kill $(jobs -p)' EXIT\n{script}wait -n"], **options) as shell:
            url = next(line for line in shell.stdout if line.startswith("Serving")).split()[1]
            yield lambda: Visitor(url, ports["7445"])


def test_the_commands_lead_to_a_shop_that_lets_the_owner_in(visit):
    owner = visit()
    assert owner.give_verdict(owner.give_password()) == {"signed_in": "alice", "by": "verdict"}


def test_a_nonce_is_of_no_use_to_whoever_overhears_it(visit):
    owner, other = visit(), visit()
    assert "spent or unknown" in other.give_verdict(owner.give_password())["error"]


def test_the_sensitive_action_needs_the_session_until_it_ends(visit):
    owner = visit()
    assert "signed out" in owner.post("/address", address="1 Early Street")["error"]
    owner.give_verdict(owner.give_password())
    ticket = owner.post("/address", address="2 Late Street")["ticket"]
    owner.post("/sign-out")
    assert "signed out" in owner.give_verdict(ticket)["error"]
    owner.give_verdict(owner.give_password())
    assert owner.post("/account")["address"] == FIRST_ADDRESS
