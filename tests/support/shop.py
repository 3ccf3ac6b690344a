"""The example shop as a process, and a visitor who does what its page does."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import httpx

from examples.shop import PASSWORDS
from tests.support import operate
from tests.support.verdicts import api_url, ca_path

EXAMPLES = Path(__file__).parents[2] / "examples"


class RunningShop:
    def __init__(self, process):
        self.process = process
        self.origin = process.stdout.readline().removeprefix("Serving ").strip()

    def sent_code(self):
        """The next one-time code, and why the shop wanted one."""
        words = self.process.stdout.readline().split()
        return words[3], words[-1].rstrip(")")


def app_secret(carrier, origin):
    """The file for `--app-secret`."""
    path = carrier.folder / "shop.secret"
    path.write_text(operate(carrier, "app", "add", origin, "--manages")[0]["secret"])
    return path


@contextmanager
def running_shop(carrier, *options):
    arguments = ["--carrier", api_url(carrier), "--ca", ca_path(carrier), *options]
    command = [sys.executable, EXAMPLES / "service.py", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield RunningShop(process)
        finally:
            process.terminate()


class Visitor(httpx.Client):
    """Has cookies of its own."""

    def __init__(self, shop, user="alice", password=None, address=None):
        # The shop's certificate, if it has one, was made by the test.
        super().__init__(base_url=address or shop.origin, verify=False, trust_env=False, timeout=60)
        self.shop = shop
        self.user = user
        self.password = password or PASSWORDS[user]

    def step(self, path, **form):
        return self.post(path, json=form).json()

    def give_password(self):
        """Returns the nonce."""
        return self.step("/password", user=self.user, password=self.password)["nonce"]

    def give_code(self, asked):
        return self.step("/code", nonce=asked["nonce"], code=self.shop.sent_code()[0])

    def offer_token(self, agent, sample=None):
        """A sign-in up to the shop's answer to the agent's token. Returns the agent's result, and that answer."""
        nonce = self.give_password()
        result = agent.client.authenticate(sample, audience=self.shop.origin, nonce=nonce)
        return result, self.step("/verdict", nonce=nonce, token=result.token or "")

    def sign_in(self, agent, sample=None):
        """As the owner, who can give the code. Returns the agent's result, and "verdict" or "code"."""
        result, answer = self.offer_token(agent, sample)
        if answer.get("next") == "/code":
            answer = self.give_code(answer)
        return result, answer["by"]

    def signed_in(self):
        return self.get("/account").json().get("signed_in")
