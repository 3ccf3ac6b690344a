"""The shop's sign-in, tested with no daemon. `FakeCarrier` signs the tokens that a device would bring.

pytest examples
"""

import json
import time
from datetime import UTC, datetime

import pytest
from fastapi.testclient import TestClient
from standardwebhooks import Webhook

from examples.shop import CHECK_SECONDS, FIRST_ADDRESS, PASSWORDS, SESSION_SECONDS, STAMPS_KEPT, Shop, User, create_app
from ppia.errors import Denied
from ppia.testing import FakeCarrier

SHOP = "https://shop.example.org"
WEBHOOK = Webhook(b"invented, and only for these tests")


class Browser(TestClient):
    def __init__(self, app, carrier, codes, user):
        super().__init__(app, base_url=SHOP)
        self.carrier = carrier
        self.codes = codes
        self.user = user

    def step(self, path, **form):
        return self.post(path, json=form).json()

    def give_password(self):
        return self.step("/password", user=self.user, password=PASSWORDS[self.user])

    def give_token(self, asked, make=None, **changes):
        """`make` is the carrier's `verdict`, unless it is given."""
        sign_in = {"audience": SHOP, "nonce": asked["nonce"], "user": self.user}
        token = (make or self.carrier.verdict)(**sign_in | changes)
        return self.step("/verdict", nonce=asked["nonce"], token=token)

    def give_code(self, asked):
        return self.step("/code", nonce=asked["nonce"], code=self.codes[self.user])

    def sign_in(self, make=None, **changes):
        """Gives the code if it is asked for. Returns "verdict" or "code"."""
        answer = self.give_token(self.give_password(), make, **changes)
        if answer.get("next") == "/code":
            answer = self.give_code(answer)
        return answer["by"]

    def is_signed_in(self):
        return self.get("/account").is_success


def no_token(**sign_in):
    return ""


def is_spent(answer):
    return "spent or unknown" in answer.get("detail", "")


@pytest.fixture
def carrier():
    return FakeCarrier()


@pytest.fixture
def codes():
    """The last one on each person's phone."""
    return {}


@pytest.fixture
def shop(carrier, codes):
    def send_code(user, code, why):
        codes[user] = code

    users = {name: User(name, password) for name, password in PASSWORDS.items()}
    return Shop(carrier.async_api, SHOP, users, send_code, carrier.add_application(SHOP, manages=True), WEBHOOK)


@pytest.fixture
def browser(shop, carrier, codes):
    app = create_app(shop)
    return lambda user="alice": Browser(app, carrier, codes, user)


@pytest.fixture
def alice(browser):
    return browser()


def test_a_verdict_saves_the_code_and_a_refusal_costs_one(alice, carrier):
    assert [alice.sign_in(), alice.sign_in(carrier.ticket), alice.sign_in()] == ["verdict", "code", "verdict"]


def test_neither_the_password_nor_a_verdict_is_enough_alone(alice):
    assert alice.post("/password", json={"user": "alice", "password": PASSWORDS["bob"]}).status_code == 403
    assert "signed out" in alice.give_token({"nonce": "made up"})["detail"]
    asked = alice.give_password()
    assert not alice.is_signed_in()
    assert is_spent(alice.step("/code", nonce=asked["nonce"], code=""))


@pytest.mark.parametrize(
    "change", [{"audience": "https://sh0p.example"}, {"user": "bob"}, {"nonce": "n"}, {"age": 999}]
)
def test_another_sign_ins_verdict_leads_to_the_code(alice, change):
    assert alice.sign_in(**change) == "code"


def test_an_outage_leads_to_the_code(alice, carrier):
    with carrier.outage():
        assert alice.sign_in() == "code"
        assert alice.get("/laptops").status_code == 503


def test_a_nonce_gets_one_try(alice, carrier):
    alice.sign_in()
    asked = alice.step("/address", address="1 New Street")
    assert alice.give_token(asked) == {"address": "1 New Street", "by": "verdict"}
    assert is_spent(alice.give_token(asked))
    asked = alice.give_token(alice.give_password(), carrier.ticket)
    assert "wrong code" in alice.step("/code", nonce=asked["nonce"], code="wrong")["detail"]
    assert is_spent(alice.give_code(asked))


def test_a_nonce_confirms_only_its_own_action_in_its_own_session(alice, browser, shop):
    alice.sign_in()
    hers = alice.step("/address", address="1 New Street")
    thief = browser()
    thief.give_password()
    assert is_spent(thief.give_token(hers))
    alice.step("/address", address="9 Stranger Street")  # in another tab
    assert is_spent(alice.give_token(hers))
    assert shop.users["alice"].address == FIRST_ADDRESS


def test_nonces_and_sessions_expire(alice, monkeypatch):
    alice.sign_in()
    asked = alice.step("/address", address="1 New Street")
    now = time.time()
    monkeypatch.setattr(time, "time", lambda: now + CHECK_SECONDS)
    assert is_spent(alice.give_token(asked))
    monkeypatch.setattr(time, "time", lambda: now + SESSION_SECONDS)
    assert not alice.is_signed_in()


def test_a_session_that_ends_while_its_verdict_is_checked_does_nothing(alice, shop, monkeypatch):
    async def verify_during_an_alarm(*arguments, **options):
        shop.end_sessions("alice")

    alice.sign_in()
    monkeypatch.setattr(shop.carrier, "verify", verify_during_an_alarm)
    assert "signed out" in alice.give_token(alice.step("/address", address="9 Stranger Street"))["detail"]


def test_only_the_code_of_the_same_sign_in_confirms_a_stamp(alice, browser, carrier):
    thief = browser()
    asked = thief.give_token(thief.give_password(), carrier.ticket)
    thief.step("/code", nonce=asked["nonce"], code="wrong")
    assert alice.sign_in(no_token) == "code"
    assert thief.give_token(thief.give_password())["next"] == "/code"


def test_a_stamp_that_is_confirmed_twice_is_kept_once(browser, carrier, codes, shop):
    carrier.ticket(audience=SHOP, nonce="n", user="alice")
    waiting = []
    for each in (browser(), browser()):
        nonce = each.give_token(each.give_password())["nonce"]
        waiting.append((each, nonce, codes["alice"]))
    for each, nonce, code in waiting:
        assert each.step("/code", nonce=nonce, code=code)["by"] == "code"
    assert len(shop.users["alice"].stamps) == 1


def test_only_the_latest_stamps_are_kept(alice, carrier, shop):
    for _ in range(STAMPS_KEPT + 1):
        alice.sign_in(carrier.ticket)
    assert len(shop.users["alice"].stamps) == STAMPS_KEPT
    assert alice.sign_in() == "verdict"


def test_a_new_phone_drops_the_stamps_and_the_codes_that_went_to_the_old_one(alice, browser, carrier, codes):
    alice.sign_in(carrier.ticket)
    thief = browser()
    waiting = thief.give_token(thief.give_password(), no_token)
    old_code = codes["alice"]
    assert alice.give_code(alice.step("/new-phone")) == {}
    assert "signed out" in thief.step("/code", nonce=waiting["nonce"], code=old_code)["detail"]
    assert alice.sign_in() == "code"


@pytest.mark.parametrize("path", ["/new-phone", "/add-laptop"])
def test_no_verdict_replaces_the_phone_or_adds_a_laptop(alice, path):
    alice.sign_in()
    assert is_spent(alice.give_token(alice.step(path)))
    assert alice.step("/retry", nonce=alice.step(path)["nonce"])["next"] == "/code"


def test_a_device_that_is_due_is_renewed_after_the_code_and_not_before(alice, carrier):
    for _ in range(3):
        asked = alice.give_token(alice.give_password(), carrier.ticket)
        alice.step("/code", nonce=asked["nonce"], code="wrong")
    with pytest.raises(Denied, match="no grant"):
        carrier.enrol_again("alice")
    alice.sign_in(carrier.ticket)
    carrier.enrol_again("alice")
    assert [alice.sign_in(), alice.sign_in()] == ["code", "verdict"]


def test_a_renewal_that_fails_does_not_undo_the_sign_in(alice, carrier):
    asked = alice.give_token(alice.give_password(), carrier.ticket)
    with carrier.outage():
        assert alice.give_code(asked) == {"signed_in": "alice", "by": "code"}


def test_a_laptop_is_added_and_only_its_owner_can_lose_it(alice, browser, carrier):
    alice.sign_in(no_token)
    laptop = carrier.enrol(alice.give_code(alice.step("/add-laptop"))["invitation"])
    on_the_laptop = browser()
    assert [on_the_laptop.sign_in(), on_the_laptop.sign_in()] == ["code", "verdict"]
    bob = browser("bob")
    bob.sign_in()
    assert bob.post("/lost-laptop", json={"device": laptop}).status_code == 404
    assert alice.get("/laptops").json() == [laptop]

    assert alice.step("/lost-laptop", device=laptop) == {}
    assert not on_the_laptop.is_signed_in()
    alice.sign_in(no_token)
    assert alice.get("/laptops").json() == []


def send_event(client, kind, webhook=WEBHOOK):
    body = json.dumps({"type": kind, "data": {"id": 1, "user": "alice"}})
    now = datetime.now(UTC)
    headers = {"webhook-id": "1", "webhook-timestamp": str(int(now.timestamp()))}
    headers["webhook-signature"] = webhook.sign("1", now, body)
    return client.post("/events", content=body, headers=headers).status_code


@pytest.mark.parametrize("kind", ["alarm", "revoked"])
def test_an_event_ends_that_persons_sessions_once(alice, browser, kind):
    bob = browser("bob")
    bob.sign_in()
    alice.sign_in()
    assert send_event(browser(), kind, Webhook(b"a forger's secret")) == 401
    assert send_event(browser(), "enrolled") == 200
    assert alice.is_signed_in()
    send_event(browser(), kind)
    assert (alice.is_signed_in(), bob.is_signed_in()) == (False, True)
    alice.sign_in()
    send_event(browser(), kind)
    assert alice.is_signed_in()


@pytest.mark.parametrize(
    ("body", "status"),
    [('{"password": "hers"}', 422), ('{"user": "alice", "password": "hers\\ud800"}', 422), ("hers" * 9999, 413)],
    ids=["incomplete", "not-unicode", "large"],
)
def test_a_bad_request_is_refused_and_not_quoted(alice, body, status):
    response = alice.post("/password", content=body, headers={"Content-Type": "application/json"})
    assert response.status_code == status
    assert "hers" not in response.text
