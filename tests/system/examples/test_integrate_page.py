"""The first example of docs/integrate.md, as written but for its ports."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from examples.shop import PASSWORDS
from ppia.lab.trial.sandbox import Sandbox
from tests.support.browsers import running
from tests.support.shop import Visitor
from tests.support.web import ask, free_port

CHECKOUT = Path(__file__).parents[3]
START, SIGN_INS = re.findall(r"```sh\n(.*?)```", (CHECKOUT / "docs" / "integrate.md").read_text(), re.DOTALL)[:2]
PROMISED = re.findall(r"^sign_in +# (.*)", SIGN_INS, re.MULTILINE)


class Example(NamedTuple):
    origin: str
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


def test_the_commands_show_a_refusal_the_code_and_a_sign_in_without_one(example):
    assert example.outcomes == PROMISED
    assert [outcome.split()[-1] for outcome in example.outcomes] == ["verdict.", "code.", "verdict."]


def test_the_page_lets_the_owner_in_too_and_lists_her_laptop(example):
    with Visitor(example) as owner:
        nonce = owner.give_password()
        token = ask(example.agent_port, json.dumps({"nonce": nonce}).encode(), origin=example.origin).document["token"]
        assert owner.step("/verdict", nonce=nonce, token=token) == {"signed_in": "alice", "by": "verdict"}
        assert [device[:2] for device in owner.get("/laptops").json()] == ["d-"]
