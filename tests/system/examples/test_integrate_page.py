"""The first example of docs/integrate.md, as written but for its ports, and the example's cookies."""

import json
import os
import re
import subprocess
import sys
from http.cookiejar import CookieJar
from pathlib import Path
from typing import NamedTuple
from urllib.error import HTTPError
from urllib.request import HTTPCookieProcessor, ProxyHandler, build_opener

import pytest

from examples.service import FIRST_ADDRESS, PASSWORDS
from ppia.lab.trial.sandbox import Sandbox
from tests.support.browsers import running
from tests.support.web import ask, free_port

CHECKOUT = Path(__file__).parents[3]
START, SIGN_INS = re.findall(r"```sh\n(.*?)```", (CHECKOUT / "docs" / "integrate.md").read_text(), re.DOTALL)[:2]
PROMISED = re.findall(r"^sign_in +# (.*)", SIGN_INS, re.MULTILINE)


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


class Example(NamedTuple):
    url: str
    agent_port: int
    outcomes: list  # what each sign-in printed last


def follow_the_prompts(shell, sign_ins):
    """Types what the reader is told to: the password, and a code whenever the shop prints one."""
    outcomes = []
    for _ in range(sign_ins):
        print(PASSWORDS["alice"], file=shell.stdin, flush=True)
        for line in shell.stdout:
            if code := re.search(r"Code for alice: (\d+)", line):
                print(code[1], file=shell.stdin, flush=True)
            else:
                outcomes.append(line.removeprefix("One-time code: ").strip())
                break
    return outcomes


@pytest.fixture(scope="module")
def example():
    """The shop, still running after both blocks of commands. Between them, the reader waits for it to start."""
    script = f"trap 'kill $(jobs -p)' EXIT\n{START}read\n{SIGN_INS}wait -n"
    with Sandbox() as sandbox:
        ports = {usual: free_port(sandbox) for usual in ("7443", "7444", "7445", "8000")}
        script = script.replace("--monitor off", "--monitor off --api localhost:7444")
        script = re.sub("|".join(ports), lambda found: str(ports[found[0]]), script)
        environment = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "TMPDIR": str(sandbox.folder)}
        options = {"cwd": CHECKOUT, "env": environment, "stdout": subprocess.PIPE, "stderr": None, "text": True}
        with running(["bash", "-ec", script], stdin=subprocess.PIPE, **options) as shell:
            url = next(line for line in shell.stdout if line.startswith("Serving")).split()[1]
            print(file=shell.stdin, flush=True)
            yield Example(url, ports["7445"], follow_the_prompts(shell, len(PROMISED)))


@pytest.fixture
def visit(example):
    return lambda: Visitor(example.url, example.agent_port)


def test_the_commands_show_a_refusal_the_code_and_a_sign_in_without_one(example):
    assert example.outcomes == PROMISED
    assert [outcome.split()[-1] for outcome in example.outcomes] == ["verdict.", "code.", "verdict."]


def test_the_page_lets_the_owner_in_too(visit):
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
