"""examples/service.py and its client, with both real daemons. The shop's own branches are in examples/test_shop.py."""

import re
import subprocess
import sys
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import trio

from examples.shop import PASSWORDS
from ppia.device.authentication import ask_standing
from ppia.lab.trial.sandbox import UNLIMITED, Sandbox
from tests.support import OWNER, PROFILE, SITES_POLICY, eventually, operate, sites, start_carrier
from tests.support.devices import Device
from tests.support.events import SECRET, news, notify
from tests.support.shop import EXAMPLES, Visitor, app_secret, running_shop
from tests.support.verdicts import api_url, behave_as, ca_path, watching_agent
from tests.support.web import be_a_stranger, free_port

PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}


class Site:
    def __init__(self, shop, carrier, agent):
        self.shop = shop
        self.carrier = carrier
        self.agent = agent

    def run_client(self, typed):
        """`typed` turns the code that was sent into what the person types."""
        command = [sys.executable, EXAMPLES / "client.py", self.shop.origin, "alice"]
        environment = {"PPIA_SOCKET": str(self.agent.socket_path)}
        with subprocess.Popen(command, env=environment, stderr=subprocess.STDOUT, **PIPES) as client:
            print(PASSWORDS["alice"], file=client.stdin, flush=True)
            shown = ""
            while (char := client.stdout.read(1)) and not (shown := shown + char).endswith("One-time code: "):
                pass
            rest = client.communicate(typed(self.shop.sent_code()[0]), timeout=120)[0] if char else ""
        return client.wait(), shown + rest


@pytest.fixture(scope="module")
def running_site():
    with Sandbox() as sandbox:
        carrier = start_carrier(sandbox, SITES_POLICY, UNLIMITED)
        port = free_port(sandbox)
        webhook_secret = sandbox.folder / "webhook.secret"
        webhook_secret.write_text(SECRET)
        secrets = "--app-secret", app_secret(carrier, f"http://127.0.0.1:{port}"), "--webhook-secret", webhook_secret
        with running_shop(carrier, "--port", port, *secrets) as shop:
            yield Site(shop, carrier, watching_agent(sandbox, carrier, "alice"))


@pytest.fixture
def site(running_site):
    """The owner is at the desk, and has given the code that an earlier test's refusal may have left owing."""
    behave_as(running_site.agent, OWNER)
    with Visitor(running_site.shop) as owner:
        owner.sign_in(running_site.agent)
    return running_site


def wrong(code):
    return code + "0"


def test_the_owner_skips_the_second_factor(site):
    assert site.run_client(wrong) == (0, "Signed in as alice, by password and verdict.\n")


def test_a_refusal_costs_the_second_factor_once(site):
    be_a_stranger(site.agent)
    assert site.run_client(wrong) == (1, "One-time code: Refused: wrong code; start again\n")
    assert site.run_client(str) == (0, "One-time code: Signed in as alice, by password and code.\n")
    behave_as(site.agent, OWNER)
    assert site.run_client(wrong) == (0, "Signed in as alice, by password and verdict.\n")


def test_the_documented_verifier_asks_for_one_code_after_a_refusal(site, monkeypatch):
    page = (EXAMPLES.parent / "docs" / "integrate.md").read_text()
    source = re.search(r"## Verify\n\n```python\n(.*?)```", page, re.DOTALL)[1]
    source = source.replace("https://carrier.example.org:7444", api_url(site.carrier))
    monkeypatch.chdir(ca_path(site.carrier).parent)
    user = SimpleNamespace(name="alice", stamps=[])

    def asks_for_the_code(nonce):
        token = site.agent.client.authenticate(audience="https://shop.example.org", nonce=nonce).token
        require_the_code = Mock()
        exec(source, {"token": token, "nonce": nonce, "user": user, "require_the_code": require_the_code})
        return require_the_code.called

    be_a_stranger(site.agent)
    assert asks_for_the_code("n-1")
    behave_as(site.agent, OWNER)
    assert not asks_for_the_code("n-2")


def test_an_owner_with_new_habits_is_renewed_and_a_revoked_device_is_refused(site, sandbox, monkeypatch):
    agent = watching_agent(sandbox, site.carrier, "alice")
    monkeypatch.setattr(site, "agent", agent)
    be_a_stranger(agent)
    with Visitor(site.shop) as owner:
        assert [owner.sign_in(agent)[1] for _ in range(3)] == ["code"] * 3
        agent.client.status()
        eventually(lambda: not operate(site.carrier, "devices", agent.device, "--due"))
        assert [owner.sign_in(agent)[1] for _ in range(2)] == ["code", "verdict"]
        assert owner.step("/lost-laptop", device=agent.device) == {}
    status, shown = site.run_client(wrong)
    assert (status, "revoked" in shown, "One-time code" in shown) == (1, True, True)


def test_the_carriers_alarm_ends_that_persons_sessions(site):
    async def take_over():
        await ask_standing((await Device.enrol(site.carrier, sites(PROFILE), user="bob")).credentials, news=[news(1)])

    with Visitor(site.shop) as alice, Visitor(site.shop, "bob") as bob:
        for each in (alice, bob):
            each.give_code(each.step("/verdict", nonce=each.give_password(), token=""))
        assert (alice.signed_in(), bob.signed_in()) == ("alice", "bob")
        notify(site.carrier, {"url": f"{site.shop.origin}/events"})
        try:
            site.carrier.reload()
            trio.run(take_over)
            eventually(lambda: bob.signed_in() is None)
            assert alice.signed_in() == "alice"
        finally:
            notify(site.carrier)
            site.carrier.reload()


def test_a_stopped_carrier_leads_to_the_code(site):
    site.carrier.stop()
    try:
        status, shown = site.run_client(str)
        assert (status, "No verdict" in shown, "by password and code" in shown) == (0, True, True)
    finally:
        site.carrier.start()
