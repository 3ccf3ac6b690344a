"""An application's calls, with each test run against both `FakeCarrier` and a real carrier, so that they stay alike."""

import re
import secrets
import textwrap
import time
from contextlib import contextmanager
from datetime import datetime
from functools import partial
from unittest import mock

import anyio
import jwt
import pytest
import trio

from ppia.errors import BadInput, Denied, PpiaError, Unavailable
from ppia.testing import FakeCarrier
from ppia.verdict import AsyncCarrierApi, CarrierApi, verify
from ppia.wire.address import parse_address
from ppia.wire.messages import Begin
from ppia_carrier.keys import SIGNING_FILE, Signer
from ppia_carrier.store import devices
from tests.support import OWNER, STRANGER, expected_scores, new_user, operate, transaction
from tests.support.devices import Device
from tests.support.verdicts import api_url, ca_path


class RealCarrier(CarrierApi):
    """`FakeCarrier`'s methods, over a running carrier and devices that speak the protocol."""

    def __init__(self, carrier, nobody_listens):
        super().__init__(api_url(carrier), ca_path(carrier), timeout=60)
        self.async_api = AsyncCarrierApi(api_url(carrier), ca_path(carrier), timeout=60)
        self._carrier = carrier
        self._nobody_listens = nobody_listens
        self._newest = {}
        self._salt = secrets.token_bytes(32)

    def add_application(self, audience, *, manages=False):
        return operate(self._carrier, "app", "add", audience, *["--manages"] * manages)[0]["secret"]

    @contextmanager
    def outage(self):
        """The carrier is shared, so the client is pointed away from it."""
        with mock.patch.object(self._api._server, "_address", parse_address(self._nobody_listens)):
            yield

    def _enrol(self, **how):
        device = trio.run(partial(Device.enrol, self._carrier, **how))
        self._newest[device.user] = device
        return device

    def enrol(self, invitation):
        return self._enrol(invitation=invitation).id

    def _answer(self, sample, audience, nonce, user):
        device = self._newest.get(user) or self._enrol(user=user)
        return trio.run(device.authenticate, sample, Begin(audience, nonce, salt=self._salt))

    def verdict(self, *, scores=None, age=0, **sign_in):
        token = self._answer(OWNER, **sign_in).token
        if not age:
            return token
        claims = jwt.decode(token, options={"verify_signature": False})
        signer = Signer(self._carrier.folder / "keys" / SIGNING_FILE)
        return signer.sign(claims | {"iat": claims["iat"] - age, "exp": claims["exp"] - age})

    def ticket(self, **sign_in):
        return self._answer(STRANGER, **sign_in).blank

    def restart_agent(self, user):
        self._salt = secrets.token_bytes(32)

    def enrol_again(self, user):
        """The carrier's transaction of a renewal. The device keeps its key and profile, to be played on."""
        key = self._newest[user].credentials.identity.key_fingerprint
        with transaction(self._carrier) as connection:
            device, [profile] = devices.find_with_profiles(connection, key)
            new = devices.NewEnrolment(secrets.token_bytes(32), device.policy_id, profile)
            devices.renew(connection, key, self._salt, new, time.time())
            devices.update(connection, device.id, key_fingerprint=key)


@pytest.fixture(params=["fake", "real"])
def api(request):
    if request.param == "fake":
        return FakeCarrier()
    return RealCarrier(request.getfixturevalue("carrier"), request.getfixturevalue("sandbox").reserve_address())


@pytest.fixture
def user():
    return f"Zoë {new_user()}"


@pytest.fixture
def sign_in(user):
    return {"audience": f"https://{secrets.token_hex(4)}.example", "nonce": "n-1", "user": user}


@pytest.fixture
def secret(api, sign_in):
    return api.add_application(sign_in["audience"], manages=True)


def raised(kind, call, *arguments, **options):
    with pytest.raises(kind) as caught:
        call(*arguments, **options)
    return caught.value


denial = partial(raised, Denied)


def test_a_refusal_costs_one_second_factor_until_the_agent_restarts(api, sign_in, user):
    assert api.verify(api.verdict(**sign_in), **sign_in).user == user
    refusal = denial(api.verify, api.ticket(**sign_in), **sign_in)
    assert refusal.code == "refused"
    token = api.verdict(**sign_in)
    unconfirmed = denial(api.verify, token, **sign_in)
    assert (unconfirmed.code, unconfirmed.stamp) == ("unconfirmed", refusal.stamp)
    assert verify(token, api.keys(), **sign_in, stamps=[refusal.stamp]).user == user
    api.restart_agent(user)
    assert denial(api.verify, api.verdict(**sign_in), **sign_in, stamps=[refusal.stamp]).code == "unconfirmed"


def test_a_token_that_is_not_this_sign_ins_gives_no_stamp(api, sign_in):
    ticket = api.ticket(**sign_in)
    denials = [denial(api.verify, ticket, **sign_in | {name: "another"}) for name in sign_in]
    for token in (api.verdict(**sign_in, age=181), FakeCarrier().verdict(**sign_in), None):
        denials.append(denial(api.verify, token, **sign_in))
    assert [each.code for each in denials] == [*sign_in, "expired", "unknown-key", "malformed"]
    assert {each.stamp for each in denials} == {None}


def test_a_verdict_is_redeemed_once_by_its_audience_with_its_stamp(api, sign_in, secret):
    redeem = partial(api.redeem, secret=secret, **sign_in)
    refusal = denial(redeem, api.ticket(**sign_in))
    token = api.verdict(**sign_in, scores=expected_scores(OWNER))
    assert [refusal.code, denial(redeem, token).code] == ["refused", "unconfirmed"]
    redeem = partial(redeem, stamps=[refusal.stamp])
    assert denial(redeem, token, secret=api.add_application(sign_in["audience"] + "/other")).code == "inactive"
    assert redeem(token).scores == expected_scores(OWNER)
    assert denial(redeem, token).code == "inactive"
    assert denial(redeem, api.verdict(**sign_in, age=121)).code == "inactive"


def test_a_due_device_is_renewed_only_by_this_sign_ins_latest_token(api, sign_in, user, secret):
    renew = partial(api.renew, secret=secret, **sign_in)
    assert denial(renew, api.verdict(**sign_in, age=601)).code == "expired"
    api.ticket(**sign_in)
    second = api.ticket(**sign_in)
    assert renew(second) is False
    third = api.ticket(**sign_in)
    assert [each.due for each in api.devices(user, secret=secret)] == [True]

    assert denial(renew, second).code == "voided"
    assert denial(renew, FakeCarrier().ticket(**sign_in)).code == "unknown-key"
    for name in sign_in:
        assert denial(renew, third, **{name: "another"}).code == name
    others_secret = api.add_application(sign_in["audience"] + "/other", manages=True)
    assert denial(renew, third, secret=others_secret).code == "audience"
    assert denial(api.enrol_again, user).code == "no-grant"

    assert renew(third) is True
    api.enrol_again(user)
    assert denial(api.enrol_again, user).code == "no-grant"
    assert [each.due for each in api.devices(user, secret=secret)] == [False]
    stamps = [denial(api.verify, third, **sign_in).stamp]
    assert denial(api.verify, api.verdict(**sign_in), **sign_in, stamps=stamps).code == "unconfirmed"


def test_a_laptop_is_added_stamped_and_then_lost(api, sign_in, user, secret):
    assert api.devices(user, secret=secret) == []
    invited = api.invite(user, secret=secret)
    assert invited.user == user
    assert datetime.fromisoformat(invited.expires).timestamp() == pytest.approx(time.time() + 86400, abs=100)
    laptop = api.enrol(invited.invitation)
    assert raised(BadInput, api.enrol, invited.invitation).code == "bad-invitation"
    [listed] = api.devices(user, secret=secret)
    assert (listed.device, listed.state, listed.last_attempt, listed.due) == (laptop, "active", None, False)

    token = api.verdict(**sign_in)
    stamps = [denial(api.verify, token, **sign_in).stamp]
    assert api.verify(token, **sign_in, stamps=stamps).device == laptop

    unused = api.invite(user, secret=secret).invitation
    assert raised(BadInput, api.revoke, user, secret=secret).code == "unknown-device"
    api.revoke(laptop, secret=secret)
    assert api.devices(user, secret=secret) == []
    assert raised(BadInput, api.revoke, laptop, secret=secret).code == "unknown-device"
    assert raised(BadInput, api.enrol, unused).code == "bad-invitation"
    assert denial(api.verdict, **sign_in).code == "revoked"
    assert denial(api.renew, token, secret=secret, **sign_in).code == "revoked"
    assert denial(api.redeem, token, secret=secret, **sign_in, stamps=stamps).code == "inactive"


def test_managing_needs_the_secret_and_the_right(api, sign_in, user):
    only_redeems = api.add_application(sign_in["audience"])
    token = api.verdict(**sign_in)
    device = api.verify(token, **sign_in).device
    for call in (
        partial(api.renew, token, **sign_in),
        partial(api.invite, user),
        partial(api.devices, user),
        partial(api.revoke, device),
    ):
        assert raised(BadInput, call, secret="wrong").code == "secret"
        assert raised(BadInput, call, secret=only_redeems).code == "not-permitted"
    assert api.redeem(token, secret=only_redeems, **sign_in).device == device


def test_a_name_is_never_tidied_into_somebody_elses(api, secret):
    for call in (api.invite, api.devices):
        for name in ("alice ", "Zoe\u0308", "a\0", "a" * 256, "D-0123456789abcdef"):
            assert raised(BadInput, call, name, secret=secret).code == "bad-user"
        for name in ("", None, "\ud800"):
            assert raised(BadInput, call, name, secret=secret).code == "bad-input"


def test_in_an_outage_only_verifying_with_kept_keys_goes_on(api, sign_in, user, secret):
    token = api.verdict(**sign_in)
    with api.outage():
        assert raised(Unavailable, api.verify, token, **sign_in).code == "carrier-down"
    verdict = api.verify(token, **sign_in)
    with api.outage():
        assert api.verify(token, **sign_in) == verdict
        assert raised(PpiaError, api.redeem, token, secret=secret, **sign_in).code == "carrier-down"
        assert raised(PpiaError, api.invite, user, secret=secret).code == "carrier-down"


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_the_same_calls_are_awaited(api, sign_in, user, secret, backend):
    token = api.verdict(**sign_in)

    async def sign_in_and_revoke(carrier):
        verdict = await carrier.verify(token, **sign_in)
        assert (await carrier.redeem(token, secret=secret, **sign_in)).id == verdict.id
        assert await carrier.renew(token, secret=secret, **sign_in) is False
        assert (await carrier.invite(user, secret=secret)).user == user
        await carrier.revoke(verdict.device, secret=secret)
        return await carrier.devices(user, secret=secret)

    assert anyio.run(sign_in_and_revoke, api.async_api, backend=backend) == []


def test_the_docstrings_example_runs():
    example = {}
    exec(textwrap.dedent("".join(re.findall(r"(?m)^ {8}.*\n", FakeCarrier.__doc__))), example)
    assert example["refusal"].value.code == "refused"


def test_the_fake_plays_the_device_that_is_named(sign_in, user):
    fake = FakeCarrier()
    secret = fake.add_application(sign_in["audience"], manages=True)
    first = fake.verify(fake.verdict(**sign_in), **sign_in).device
    fake.enrol(fake.invite(user, secret=secret).invitation)
    assert denial(fake.verify, fake.verdict(**sign_in), **sign_in).code == "unconfirmed"
    assert fake.verify(fake.verdict(**sign_in, device=first), **sign_in).device == first
