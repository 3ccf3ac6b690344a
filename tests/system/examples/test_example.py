"""examples/service.py and its client, with both real daemons."""

import json
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import httpx
import pytest
import trio

from examples.client import post
from examples.service import PASSWORDS, STAMPS_KEPT, Refused, SignIn
from ppia.device.authentication import ask_standing
from ppia.lab.trial.sandbox import UNLIMITED, Sandbox
from tests.support import OWNER, PROFILE, SITES_POLICY, eventually, operate, sites, start_carrier
from tests.support.devices import Device
from tests.support.events import SECRET, news, notify
from tests.support.verdicts import api_url, behave_as, ca_path, watching_agent
from tests.support.web import be_a_stranger

EXAMPLES = Path(__file__).parents[3] / "examples"
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}


class Site:
    def __init__(self, process, carrier, agent):
        self.process, self.carrier, self.agent = process, carrier, agent
        self.url = process.stdout.readline().split()[-1]

    def sent_code(self):
        """The last one-time code, and why the service wanted one."""
        words = self.process.stdout.readline().split()
        return words[3], words[-1].rstrip(")")

    def ticket(self, user="alice"):
        return post(f"{self.url}/password", user=user, password=PASSWORDS[user])["ticket"]

    def token(self, nonce, audience=None):
        return self.agent.client.authenticate(audience=audience or self.url, nonce=nonce).token

    def offer(self, ticket, token):
        return post(f"{self.url}/verdict", ticket=ticket, verdict=token)

    def why_it_wants_a_code(self, ticket, token):
        assert self.offer(ticket, token).get("next") == "/code"
        return self.sent_code()[1]

    def give_code(self, answer):
        return post(f"{self.url}/code", ticket=answer["ticket"], code=self.sent_code()[0])

    def begin(self):
        """A sign-in up to the shop's answer to the agent's token."""
        ticket = self.ticket()
        return self.offer(ticket, self.token(ticket))

    def run_client(self, typed):
        """`typed` turns the code that was sent into what the person types."""
        command = [sys.executable, EXAMPLES / "client.py", self.url, "alice"]
        environment = {"PPIA_SOCKET": str(self.agent.socket_path)}
        with subprocess.Popen(command, env=environment, stderr=subprocess.STDOUT, **PIPES) as client:
            print(PASSWORDS["alice"], file=client.stdin, flush=True)
            shown = ""
            while (char := client.stdout.read(1)) and not (shown := shown + char).endswith("One-time code: "):
                pass
            rest = client.communicate(typed(self.sent_code()[0]), timeout=120)[0] if char else ""
        return client.wait(), shown + rest


@pytest.fixture(scope="module")
def running_site():
    with Sandbox() as sandbox:
        carrier = start_carrier(sandbox, SITES_POLICY, UNLIMITED)
        options = "--carrier", api_url(carrier), "--ca", ca_path(carrier), "--port", "0"
        (secret := sandbox.folder / "shop.secret").write_text(SECRET)
        options += "--webhook-secret", secret
        with subprocess.Popen([sys.executable, EXAMPLES / "service.py", *options], **PIPES) as process:
            try:
                yield Site(process, carrier, watching_agent(sandbox, carrier, "alice"))
            finally:
                process.terminate()


@pytest.fixture
def site(running_site):
    """The owner is at the desk, and has given the code that an earlier test's refusal may have left owing."""
    behave_as(running_site.agent, OWNER)
    answer = running_site.begin()
    if answer.get("next") == "/code":
        running_site.give_code(answer)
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


def test_the_code_of_another_sign_in_does_not_confirm_a_thiefs_stamp(site):
    be_a_stranger(site.agent)
    site.begin()
    assert site.sent_code()[1] == "refused"
    owner_elsewhere = site.offer(site.ticket(), "")
    assert site.give_code(owner_elsewhere) == {"signed_in": "alice", "by": "code"}
    behave_as(site.agent, OWNER)
    ticket = site.ticket()
    assert site.why_it_wants_a_code(ticket, site.token(ticket)) == "unconfirmed"


def test_the_documented_verifier_asks_for_one_code_after_a_refusal(site, monkeypatch):
    page = (EXAMPLES.parent / "docs" / "integrate.md").read_text()
    source = re.search(r"## Verify\n\n```python\n(.*?)```", page, re.DOTALL)[1]
    source = source.replace("https://carrier.example.org:7444", api_url(site.carrier))
    monkeypatch.chdir(ca_path(site.carrier).parent)
    user = SimpleNamespace(name="alice", stamps=[])

    def asks_for_the_code(nonce):
        token = site.token(nonce, "https://shop.example.org")
        require_the_code = Mock()
        exec(source, {"token": token, "nonce": nonce, "user": user, "require_the_code": require_the_code})
        return require_the_code.called

    be_a_stranger(site.agent)
    assert asks_for_the_code("n-1")
    behave_as(site.agent, OWNER)
    assert not asks_for_the_code("n-2")


def give_code_for(sign_in, stamp):
    return sign_in.check_code(sign_in.ask_for("/code", "alice", "123456", stamp=stamp)["ticket"], "123456")


def test_a_stamp_that_comes_every_morning_does_not_push_out_another_devices():
    sign_in = SignIn(carrier=None, audience="shop")
    for stamp in ["laptop", *["desk"] * STAMPS_KEPT, None]:
        give_code_for(sign_in, stamp)
    assert sign_in.stamps == {"alice": ["laptop", "desk"], "bob": []}


def test_a_code_that_went_to_the_old_phone_stores_no_stamp():
    sign_in = SignIn(carrier=None, audience="shop")
    waiting = sign_in.ask_for("/code", "alice", "123456", stamp="thief")
    sign_in.reset_second_factor("alice")
    with pytest.raises(Refused, match="spent"):
        sign_in.check_code(waiting["ticket"], "123456")


def test_a_verdict_does_not_replace_the_password(site):
    assert "error" in post(f"{site.url}/password", user="alice", password=PASSWORDS["bob"])
    assert "error" in site.offer("made up", site.token("made up"))
    assert "error" in post(f"{site.url}/code", ticket=site.ticket(), code="")


def test_a_replayed_verdict_is_refused(site):
    ticket = site.ticket()
    token = site.token(ticket)
    assert site.offer(ticket, token) == {"signed_in": "alice", "by": "verdict"}
    assert "spent" in site.offer(ticket, token)["error"]
    assert site.why_it_wants_a_code(site.ticket(), token) == "nonce"


def test_a_verdict_for_another_audience_or_user_is_refused(site):
    alices, bobs = site.ticket(), site.ticket("bob")
    assert site.why_it_wants_a_code(alices, site.token(alices, "https://other.example")) == "audience"
    assert site.why_it_wants_a_code(bobs, site.token(bobs)) == "user"


def test_a_revoked_device_is_refused(site, sandbox, monkeypatch):
    monkeypatch.setattr(site, "agent", watching_agent(sandbox, site.carrier, "alice"))
    operate(site.carrier, "revoke", site.agent.device)
    status, shown = site.run_client(wrong)
    assert (status, "revoked" in shown, "One-time code" in shown) == (1, True, True)


def test_an_alarm_ends_that_persons_sessions_and_a_forged_one_does_not(site):
    def signed_in(user):
        browser = httpx.Client(base_url=site.url, trust_env=False)
        ticket = browser.post("/password", json={"user": user, "password": PASSWORDS[user]}).json()["ticket"]
        ticket = browser.post("/verdict", json={"ticket": ticket, "verdict": ""}).json()["ticket"]
        browser.post("/code", json={"ticket": ticket, "code": site.sent_code()[0]})
        return lambda: browser.post("/account", json={}).json().get("signed_in")

    async def take_over():
        await ask_standing((await Device.enrol(site.carrier, sites(PROFILE), user="bob")).credentials, news=[news(1)])

    alice, bob = signed_in("alice"), signed_in("bob")
    forged = json.dumps({"type": "alarm", "data": {"id": 1, "user": "alice"}})
    assert httpx.post(f"{site.url}/events", content=forged, trust_env=False).status_code == 401
    assert (alice(), bob()) == ("alice", "bob")
    notify(site.carrier, {"url": f"{site.url}/events"})
    try:
        site.carrier.reload()
        trio.run(take_over)
        eventually(lambda: bob() is None)
        assert alice() == "alice"
    finally:
        notify(site.carrier)
        site.carrier.reload()


def test_a_stopped_carrier_lets_nobody_skip_the_second_factor(site):
    ticket = site.ticket()
    token = site.token(ticket)
    site.carrier.stop()
    try:
        assert site.why_it_wants_a_code(ticket, token) == "carrier-down"
        status, shown = site.run_client(wrong)
        assert (status, "No verdict" in shown, "One-time code" in shown) == (1, True, True)
    finally:
        site.carrier.start()
