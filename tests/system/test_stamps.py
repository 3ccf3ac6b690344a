"""After any refusal, a verdict counts only where the second factor has passed since. Through both real daemons."""

import jwt
import pytest

from ppia.errors import BadInput, Denied, Unavailable
from ppia.verdict import verify
from ppia.wire import messages as m
from tests.support import (
    OWNER,
    PROFILE,
    SITES_POLICY,
    STRANGER,
    attempts,
    enrolled_agent,
    invite,
    new_user,
    operate,
    sites,
    start_carrier,
)
from tests.support.devices import Device
from tests.support.verdicts import api_of, behave_as, watching_agent

GOOD, BAD = sites(OWNER), sites(STRANGER)


@pytest.fixture(scope="module")
def carrier(shared_sandbox):
    return start_carrier(shared_sandbox, SITES_POLICY, {"limits.per_device_per_minute": 0})


@pytest.fixture(scope="module")
def running_agent(shared_sandbox, carrier):
    return watching_agent(shared_sandbox, carrier, new_user())


@pytest.fixture
def agent(carrier, running_agent):
    """Newly enrolled, and so never refused."""
    running_agent.client.enroll(invite(carrier, running_agent.user), sites(PROFILE))
    return running_agent


class Application:
    """It keeps one user's stamps, and checks tokens by their signature or by redeeming them."""

    def __init__(self, carrier, redeems):
        self.audience = new_user()
        self.api = api_of(carrier)
        self.secret = operate(carrier, "app", "add", self.audience)[0]["secret"] if redeems else None
        self.stamps = []

    def check(self, token, user, nonce="n"):
        expected = {"audience": self.audience, "nonce": nonce, "user": user, "stamps": self.stamps}
        if self.secret:
            return self.api.redeem(token, secret=self.secret, **expected)
        return verify(token, self.api.keys(), **expected)

    def sign_in(self, agent, sample=GOOD, *, has_code=False):
        """Returns "in" or the denial's code."""
        token = agent.client.authenticate(sample, audience=self.audience, nonce="n").token
        try:
            self.check(token, agent.user)
        except Denied as denial:
            if has_code:
                self.stamps.append(denial.stamp)
            return denial.code
        return "in"


@pytest.fixture(params=["verify", "redeem"])
def shop(request, carrier):
    return Application(carrier, redeems=request.param == "redeem")


def test_a_refusal_costs_the_owner_one_code(agent, shop):
    assert shop.sign_in(agent) == "in"
    assert shop.sign_in(agent, BAD, has_code=True) == "refused"
    assert [shop.sign_in(agent), shop.sign_in(agent)] == ["in", "in"]


def test_a_thief_who_was_refused_once_stays_out_whatever_he_sends(carrier, agent, shop):
    shop.sign_in(agent, BAD, has_code=True)
    assert shop.sign_in(agent, BAD) == "refused"
    operate(carrier, "unlock", agent.user)
    assert [shop.sign_in(agent), shop.sign_in(agent)] == ["unconfirmed", "unconfirmed"]
    assert shop.sign_in(agent, has_code=True) == "unconfirmed"
    assert shop.sign_in(agent) == "in"


@pytest.mark.parametrize("audience", [None, "elsewhere", "ppia:watch"])
def test_a_refusal_for_any_audience_counts(carrier, agent, audience):
    assert not agent.client.authenticate(BAD, audience=audience)
    assert Application(carrier, redeems=False).sign_in(agent) == "unconfirmed"


def test_one_applications_code_confirms_nobody_at_another(carrier, agent, shop):
    bank = Application(carrier, redeems=False)
    shop.sign_in(agent, BAD, has_code=True)
    bank.stamps = shop.stamps
    assert (shop.sign_in(agent), bank.sign_in(agent)) == ("in", "unconfirmed")


def test_another_process_with_the_same_keys_lacks_the_confirmed_stamp(sandbox, carrier):
    shop = Application(carrier, redeems=False)
    agent = enrolled_agent(sandbox, carrier, profile=sites(PROFILE))
    shop.sign_in(agent, BAD, has_code=True)
    assert shop.sign_in(agent) == "in"
    agent.stop()
    agent.start()
    assert shop.sign_in(agent) == "unconfirmed"


def test_an_agent_that_refuses_by_itself_or_is_locked_out_brings_a_ticket(carrier, agent, shop):
    agent.client.authenticate(BAD)
    behave_as(agent, {"sites": []})
    rows = len(attempts(carrier, agent.user))
    assert shop.sign_in(agent, None, has_code=True) == "refused"
    assert len(attempts(carrier, agent.user)) == rows
    assert shop.sign_in(agent) == "in"

    for _ in range(5):
        agent.client.authenticate(BAD)
    assert agent.client.authenticate(GOOD).decision == "locked"
    assert shop.sign_in(agent, has_code=True) == "refused"
    operate(carrier, "unlock", agent.user)
    assert shop.sign_in(agent) == "in"


def test_a_token_of_another_sign_in_has_no_stamp(carrier, agent, shop):
    ticket = agent.client.authenticate(BAD, audience=shop.audience, nonce="n").token
    foreign = agent.client.authenticate(BAD, audience="elsewhere", nonce="n").token
    forged = ticket[:-6] + ("AAAAAA" if ticket[-6:] != "AAAAAA" else "BAAAAA")
    for token, user, nonce in [
        (ticket, "bob", "n"),
        (ticket, agent.user, "m"),
        *((t, agent.user, "n") for t in (foreign, forged)),
    ]:
        with pytest.raises(Denied) as denial:
            shop.check(token, user, nonce)
        assert denial.value.stamp is None


def test_one_string_is_no_list_of_stamps(agent, shop):
    shop.sign_in(agent, BAD, has_code=True)
    [shop.stamps] = shop.stamps
    with pytest.raises(BadInput, match="list"):
        shop.sign_in(agent)


def test_every_kind_of_token_has_one_length_and_only_a_plain_verdict_fools_a_plain_verifier(agent):
    tokens = [agent.client.authenticate(sample, audience="shop", nonce="n").token for sample in (GOOD, BAD, GOOD)]
    assert len(set(map(len, tokens))) == 1
    plain, *others = (jwt.decode(token, options={"verify_signature": False}).keys() for token in tokens)
    assert plain == {"iss", "sub", "device", "aud", "nonce", "jti", "iat", "exp", "amr"}
    assert all(claims.isdisjoint({"sub", "aud", "nonce"}) for claims in others)


def test_a_request_without_an_audience_gets_no_ticket(agent):
    assert agent.client.authenticate(BAD).token is None


async def test_a_broken_response_is_a_refusal(carrier):
    device = await Device.enrol(carrier, sites(PROFILE))
    async with device.challenged() as (channel, _):
        await channel.send(m.Response({}))
        assert (await channel.frames.receive())["code"] == "bad-length"
    accept = await device.authenticate(GOOD)
    with pytest.raises(Denied, match="stamps="):
        verify(accept.token, api_of(carrier).keys(), audience="test", nonce="nonce", user=device.user)


async def test_the_audience_of_proposals_gets_no_verdict(carrier, agent):
    with pytest.raises(BadInput, match="reserved"):
        agent.client.authenticate(GOOD, audience="ppia:profile")
    device = await Device.enrol(carrier, sites(PROFILE))
    with pytest.raises(Unavailable, match="reserved"):
        await device.authenticate(GOOD, m.Begin("ppia:profile", "n"))
    assert device.attempts() == []
