import base64
import http.client
import json
import secrets
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from urllib.parse import quote_plus

import jwt
import pytest

from ppia.errors import BadInput, Denied, Unavailable
from ppia.verdict import CarrierApi, verify
from ppia.wire.messages import Begin
from ppia.wire.tls import load_identity
from ppia_carrier.authority import Authority
from ppia_carrier.store import verdicts
from tests.support import OWNER, expected_scores, operate, transaction
from tests.support.devices import Device
from tests.support.verdicts import api_of, api_url, ca_path


class Application:
    def __init__(self, carrier, owner):
        self.carrier, self.owner, self.api = carrier, owner, api_of(carrier)
        self.audience = f"https://{secrets.token_hex(4)}.example"
        self.secret = operate(carrier, "app", "add", self.audience)[0]["secret"]
        self.expected = {"audience": self.audience, "nonce": "n-1", "user": owner.user}

    def token(self):
        return self.owner.client.authenticate(OWNER, audience=self.audience, nonce="n-1").token

    def redeem(self, token, **changes):
        return self.api.redeem(token, **({"secret": self.secret} | self.expected | changes))

    def post(self, body, authorization=None, context=None):
        context = context or ssl.create_default_context(cafile=ca_path(self.carrier))
        with closing(http.client.HTTPSConnection(self.carrier.settings["api"], context=context)) as connection:
            connection.request("POST", "/introspect", body, {"Authorization": authorization} if authorization else {})
            response = connection.getresponse()
            return response.status, json.load(response)


@pytest.fixture
def shop(carrier, owner):
    return Application(carrier, owner)


def basic(name, secret):
    return "Basic " + base64.b64encode(f"{name}:{secret}".encode()).decode()


def test_a_verdict_holds_the_documented_claims_and_no_score(shop, carrier, owner):
    token = shop.token()
    claims = jwt.decode(token, options={"verify_signature": False})
    assert claims.keys() == {"iss", "sub", "device", "aud", "nonce", "jti", "iat", "exp", "amr"}
    assert (claims["amr"], claims["exp"] - claims["iat"]) == (["rba"], 120)
    verdict = verify(token, shop.api.keys(), **shop.expected, issuer=f"ppia://{carrier.settings['address']}")
    assert (verdict.device, verdict.scores) == (owner.device, None)


def test_one_of_many_racing_redemptions_gets_the_scores(shop):
    token = shop.token()
    with ThreadPoolExecutor(6) as pool:
        tries = [pool.submit(shop.redeem, token) for _ in range(6)]
    assert [each.result().scores for each in tries if not each.exception()] == [expected_scores(OWNER)]
    assert [each.exception().code for each in tries if each.exception()] == ["inactive"] * 5


def test_another_application_neither_gets_nor_spends_it(shop, carrier, owner):
    token, other = shop.token(), Application(carrier, owner)
    assert other.post(f"token={token}", f"Bearer {other.secret}") == (200, {"active": False})
    assert shop.redeem(token).scores == expected_scores(OWNER)


@pytest.mark.parametrize("name", ["audience", "nonce", "user"])
def test_redeeming_checks_what_verifying_does(shop, name):
    with pytest.raises(Denied, match=name):
        shop.redeem(shop.token(), **{name: "another"})


async def test_a_device_cannot_redeem_with_anything_that_it_holds(shop, carrier):
    device, token = await Device.enrol(carrier), shop.token()
    context = ssl.create_default_context(cafile=ca_path(carrier))
    load_identity(context, device.credentials.identity.tls_key, device.credentials.identity.certificate)
    for authorization in (None, "Bearer ", f"Bearer {token}", f"Bearer {device.id}", basic(shop.audience, "")):
        assert shop.post(f"token={token}", authorization, context) == (401, {"error": "invalid_client"})
    assert shop.redeem(token).scores == expected_scores(OWNER)


def test_basic_credentials_work_under_the_right_name_only(shop):
    for wrong in (basic("another", shop.secret), "Basic \xff", f"Digest {shop.secret}"):
        assert shop.post("token=x", wrong)[0] == 401
    for name in (shop.audience, quote_plus(shop.audience)):
        status, answer = shop.post(f"token={shop.token()}", basic(name, shop.secret))
        assert (status, answer["active"], answer["aud"]) == (200, True, shop.audience)


@pytest.mark.parametrize("body", ["", "token=a&token=b", '{"token": "a"}', b"\xff\x00"])
def test_a_request_without_exactly_one_token_is_invalid(shop, body):
    status, answer = shop.post(body, f"Bearer {shop.secret}")
    assert (status, answer["error"]) == (400, "invalid_request")


async def test_a_verdict_dies_with_its_device(shop, carrier):
    device = await Device.enrol(carrier)
    accepted = await device.authenticate(OWNER, Begin(shop.audience, "n-1"))
    operate(carrier, "revoke", device.id)
    with pytest.raises(Denied, match="revoked"):
        shop.redeem(accepted.token, user=device.user)


def test_an_expired_verdict_cannot_be_redeemed(shop, carrier):
    token = shop.token()
    with transaction(carrier) as connection:
        assert verdicts.redeem(connection, token, shop.audience, time.time() + 120) is None
    assert shop.redeem(token).scores


def test_a_removed_applications_secret_is_worthless(shop, carrier):
    assert shop.audience in [row["audience"] for row in operate(carrier, "app", "list")]
    with pytest.raises(BadInput, match="already registered"):
        operate(carrier, "app", "add", shop.audience)
    operate(carrier, "app", "remove", shop.audience)
    with pytest.raises(BadInput, match="does not know that secret"):
        shop.redeem(shop.token())


def test_a_secret_that_would_break_the_request_is_not_sent_or_quoted(shop):
    with pytest.raises(BadInput, match=r"^that is not an application's secret"):
        shop.redeem("a.b.c", secret="two\nlines")


def test_only_the_carriers_own_authority_is_trusted(carrier, tmp_path):
    (tmp_path / "other.pem").write_bytes(Authority.create().certificate_pem)
    for ca in (tmp_path / "other.pem", None):
        with pytest.raises(Unavailable, match="not trusted"):
            CarrierApi(api_url(carrier), ca).keys()
    (tmp_path / "empty.pem").touch()
    with pytest.raises(BadInput, match="no PEM certificate"):
        CarrierApi(api_url(carrier), tmp_path / "empty.pem")


def test_plain_http_and_the_wrong_port_name_the_api_port(carrier):
    with pytest.raises(BadInput, match="https://"):
        CarrierApi(f"http://{carrier.settings['api']}", ca_path(carrier))
    with pytest.raises(Unavailable, match="api port"):
        CarrierApi(f"https://{carrier.settings['monitor']}", ca_path(carrier)).keys()
