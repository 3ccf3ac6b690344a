"""examples/service.py over HTTPS in real browsers, with js/ppia.js and both real daemons."""

import os
import shutil
import signal
import ssl
import subprocess
import time
from functools import partial

import pytest
import trio

from examples.shop import PASSWORDS
from ppia_carrier.authority import Authority
from tests.support import OWNER, PROFILE, SITES_POLICY, attempts, drivers, eventually, sites, start_carrier
from tests.support.devices import Device
from tests.support.releases import NO_HISTORY, RELEASES
from tests.support.shop import EXAMPLES, Visitor, app_secret, running_shop
from tests.support.verdicts import behave_as
from tests.support.web import be_a_stranger, free_port, web_agent

BY_VERDICT = "Signed in. Your device confirmed that it is you."
PATIENCE = 10  # seconds: the module gives up after 4, and the rest allows for a busy machine


class Shop:
    """The example in a browser. Its page also asks a port where nobody listens, as it would on a shared machine."""

    def __init__(self, browser, service, carrier, agent, port):
        self.browser, self.service, self.carrier, self.agent = browser, service, carrier, agent
        self.origin, self.look_alike = f"https://shop.test:{port}", f"https://sh0p.test:{port}"
        self.address = f"https://127.0.0.1:{port}"

    def confirm_the_owner(self):
        """A sign-in without the browser. It ends the last test's row of refusals, and gives the code that is owed."""
        behave_as(self.agent, OWNER)
        with Visitor(self.service, address=self.address) as owner:
            assert owner.sign_in(self.agent)[0].accepted

    def settled_view(self, seconds=60):
        """Waits until the page wants something of the person."""
        ready = "!document.querySelector('button:disabled') && document.querySelector('form:not([hidden])')?.id"
        return eventually(lambda: self.browser.evaluate(ready), seconds)

    def text(self, selector):
        return self.browser.evaluate(f"document.querySelector('{selector}').textContent")

    def press(self, selector):
        self.browser.click(selector)
        return self.settled_view(PATIENCE)

    def open(self, origin=None):
        self.browser.open(origin or self.origin)
        if self.settled_view() == "account-view":
            self.press("#sign-out")

    def give_password(self):
        self.browser.type("[name=user]", "alice")
        self.browser.type("[name=password]", PASSWORDS["alice"])
        return self.press("#password-view button")

    def change_address(self, address):
        self.browser.type("[name=address]", address)
        return self.press("#account-view button")

    def sent_code(self):
        return self.service.sent_code()

    def give_code(self, code):
        self.browser.type("[name=code]", code)
        return self.press("#code-view button")

    def why_it_wants_a_code(self):
        assert self.give_password() == "code-view"
        return self.sent_code()[1]

    def decisions(self):
        return [row["decision"] for row in attempts(self.carrier, self.agent.device)]

    def replace_fetch(self, function):
        """`function` is JavaScript that takes the URL, the options and the real fetch, as an extension's would."""
        self.browser.evaluate(f"void ((real) => window.fetch = (url, init) => ({function})(url, init, real))(fetch)")


@pytest.fixture(scope="module")
def carrier(shared_sandbox):
    """With the default lock-out and rate, which the agent's limits for pages are meant to stay under."""
    return start_carrier(shared_sandbox, SITES_POLICY)


@pytest.fixture(scope="module", params=["chromium", "firefox"])
def browsed_shop(request, shared_sandbox, carrier, tmp_path_factory):
    home, port = tmp_path_factory.mktemp(request.param), free_port(shared_sandbox)
    origin, identity = f"https://shop.test:{port}", home / "shop.pem"
    key, certificate = Authority.create().server_identity(["shop.test"], time.time(), 3600)
    identity.write_text(key + ssl.DER_cert_to_PEM_cert(certificate))
    agent = web_agent(shared_sandbox, carrier, "alice", [origin])
    options = ["--port", port, "--origin", origin, "--app-secret", app_secret(carrier, origin)]
    options += ["--tls", identity, identity, "--agent-port", free_port(shared_sandbox), "--agent-port", agent.port]
    try:
        with running_shop(carrier, *options) as service, getattr(drivers, request.param)(home, port) as browser:
            assert service.origin == origin
            yield Shop(browser, service, carrier, agent, port)
    finally:
        agent.stop()


@pytest.fixture
def shop(browsed_shop):
    browsed_shop.confirm_the_owner()
    for origin in (browsed_shop.origin, browsed_shop.look_alike):
        browsed_shop.browser.set_permission(origin, "granted")
    browsed_shop.open()
    return browsed_shop


def released_module():
    """Not from the fixture `released_checkout`, whose parameter would make pytest start each browser twice."""
    command = ["git", "-C", EXAMPLES, "show", f"{RELEASES['0.3.0']}:js/ppia.js"]
    if not shutil.which("git") or (shown := subprocess.run(command, capture_output=True, text=True)).returncode:
        pytest.skip(NO_HISTORY)
    return shown.stdout


def wrong(code):
    return f"{(int(code) + 1) % 10**6:06}"


def test_the_owner_goes_straight_in_and_a_sensitive_action_asks_again(shop):
    assert (shop.give_password(), shop.text("#outcome")) == ("account-view", BY_VERDICT)
    assert shop.change_address("<b>1 Owner Street</b>") == "account-view"
    assert shop.text("#outcome") == "Address changed. Your device confirmed that it is you."

    be_a_stranger(shop.agent)
    assert shop.change_address("9 Stranger Street") == "code-view"
    assert shop.give_code(wrong(shop.sent_code()[0])) == "account-view"
    assert "wrong code" in shop.text("#problem")
    assert shop.browser.evaluate("document.querySelector('[name=address]').value") == "<b>1 Owner Street</b>"


def test_a_refusal_costs_one_code_and_a_new_phone_another(shop):
    be_a_stranger(shop.agent)
    assert (shop.give_password(), shop.decisions()[-1]) == ("code-view", "reject")
    assert shop.give_code(shop.sent_code()[0]) == "account-view"
    assert shop.text("#outcome") == "Signed in. You gave the code."

    behave_as(shop.agent, OWNER)
    shop.press("#sign-out")
    assert (shop.give_password(), shop.text("#outcome")) == ("account-view", BY_VERDICT)

    assert shop.press("#new-phone") == "code-view"
    assert shop.give_code(shop.sent_code()[0]) == "password-view"
    assert shop.why_it_wants_a_code() == "unconfirmed"


def test_a_laptop_is_added_after_the_code_and_then_lost(shop):
    shop.give_password()
    assert shop.press("#add-laptop") == "code-view"
    assert shop.give_code(shop.sent_code()[0]) == "account-view"
    command = shop.browser.evaluate("document.querySelector('[name=command]').value")
    enrol = partial(Device.enrol, shop.carrier, sites(PROFILE), invitation=command.removeprefix("ppia enroll "))
    laptop = trio.run(enrol)

    shop.browser.open(shop.origin)
    assert shop.settled_view() == "account-view"
    assert shop.text("#laptops li:last-child code") == laptop.id
    assert shop.press("#laptops li:last-child button") == "password-view"
    assert laptop.row()["state"] == "revoked"


def test_a_thief_who_failed_once_needs_the_code_even_with_the_owners_values(shop):
    be_a_stranger(shop.agent)
    assert shop.why_it_wants_a_code() == "refused"

    behave_as(shop.agent, OWNER)
    assert shop.press("#retry") == "code-view"
    code, why = shop.sent_code()
    assert (why, shop.decisions()[-2:]) == ("unconfirmed", ["reject", "accept"])

    assert shop.give_code(wrong(code)) == "password-view"
    assert shop.why_it_wants_a_code() == "unconfirmed"


def test_the_released_module_gives_null_for_a_ticket(shop):
    source = released_module().replace("export ", "")
    shop.replace_fetch("""async (url, init, real) => {
        const response = await real(url, init);
        window.answer = await response.clone().json();
        return response;
    }""")
    be_a_stranger(shop.agent)
    call = f"requestVerdict('n-1', {{ ports: [{shop.agent.port}], timeout: 20_000 }})"
    assert shop.browser.evaluate(f"(() => {{ {source}; return {call}; }})()") is None
    assert shop.browser.evaluate("window.answer.decision") == "reject"
    assert shop.browser.evaluate("window.answer.token").count(".") == 2


def test_a_look_alike_that_relays_the_real_site_gets_no_verdict_and_cannot_see_the_agent(shop):
    before = shop.decisions()
    shop.open(shop.look_alike)
    assert (shop.why_it_wants_a_code(), shop.decisions()) == ("no-token", before)
    probe = f"fetch('http://127.0.0.1:{shop.agent.port}/', {{mode: 'no-cors'}}).then(() => 'seen', () => 'unseen')"
    assert shop.browser.evaluate(probe) == "unseen"


def test_a_replayed_verdict_leads_to_the_code(shop):
    shop.replace_fetch("""(url, init, real) => {
        if (url !== "/verdict") return real(url, init);
        const form = JSON.parse(init.body);
        window.first ??= form.token;
        return real(url, { ...init, body: JSON.stringify({ ...form, token: window.first }) });
    }""")
    assert shop.give_password() == "account-view"
    shop.press("#sign-out")
    assert shop.why_it_wants_a_code() == "nonce"


def test_a_stopped_agent_leads_to_the_code(shop):
    shop.agent.stop()
    try:
        assert shop.why_it_wants_a_code() == "no-token"
    finally:
        shop.agent.start()


def test_an_agent_that_never_answers_leads_to_the_code(shop):
    os.kill(shop.agent.pid, signal.SIGSTOP)
    try:
        assert shop.why_it_wants_a_code() == "no-token"
    finally:
        os.kill(shop.agent.pid, signal.SIGCONT)


def test_without_the_browsers_permission_there_is_the_code_and_a_way_back(shop):
    shop.browser.set_permission(shop.origin, "denied")
    before = shop.decisions()
    assert (shop.why_it_wants_a_code(), shop.decisions()) == ("no-token", before)
    shop.browser.set_permission(shop.origin, "granted")
    assert (shop.press("#retry"), shop.text("#outcome")) == ("account-view", BY_VERDICT)
