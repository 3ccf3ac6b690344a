import time

import jwt
import pytest

from ppia.errors import Denied, PpiaError
from ppia.verdict import SKEW_SECONDS, KeySet, verify
from ppia_carrier.config import MAX_VERDICT_SECONDS
from tests.support import OWNER, POLICY, operate, prepare_carrier
from tests.support.verdicts import EXPECTED, api_of


def key_of(token):
    return jwt.get_unverified_header(token)["kid"]


def test_a_serving_carrier_rotates_without_breaking_verdicts_in_flight(carrier, owner):
    api, expected = api_of(carrier), {"audience": "rotating", "nonce": "n", "user": owner.user}
    secret = operate(carrier, "app", "add", "rotating")[0]["secret"]
    saved = KeySet(operate(carrier, "jwks")[0])
    before = owner.client.authenticate(OWNER, audience="rotating", nonce="n").token
    new_key = operate(carrier, "rotate-key")[0]["key"]
    after = owner.client.authenticate(OWNER, audience="rotating", nonce="n").token
    assert key_of(before) != key_of(after) == new_key
    for keys in (saved, api.keys()):
        assert [verify(token, keys, **expected).device for token in (before, after)] == [owner.device] * 2
    assert api.redeem(before, secret=secret, **expected).device == owner.device


def test_a_saved_set_lasts_for_one_rotation(issuer):
    saved = issuer.keys()
    for _ in range(2):
        issuer.signer.rotate(time.time())
    with pytest.raises(Denied, match="get the set again"):
        verify(issuer.token(), saved, **EXPECTED)


def test_an_old_key_outlives_the_longest_verdict_and_then_goes(issuer):
    token = issuer.token(iat=0, exp=MAX_VERDICT_SECONDS)
    for _ in range(3):
        issuer.signer.rotate(0)
    last = MAX_VERDICT_SECONDS + SKEW_SECONDS
    assert verify(token, KeySet(issuer.signer.key_set(last)), **EXPECTED, now=last).user == "alice"
    assert len(issuer.signer.key_set(86400)["keys"]) == 2


def test_after_a_compromise_no_old_key_is_published(issuer):
    def published():
        return {key["x"] for key in issuer.signer.key_set(0)["keys"]}

    issuer.signer.rotate(0)
    old = published()
    issuer.signer.rotate(0, compromised=True)
    assert not old & published()


def test_a_damaged_key_file_leaves_the_loaded_key_in_use(issuer):
    keys = issuer.keys()
    issuer.path.unlink()
    issuer.path.write_text("{")
    assert verify(issuer.token(), keys, **EXPECTED).user == "alice"


def test_a_rotation_that_reports_an_error_has_not_rotated(sandbox):
    carrier = prepare_carrier(sandbox, POLICY)
    published = operate(carrier, "jwks")
    carrier.configure({"store": "nowhere/carrier.db"})
    with pytest.raises(PpiaError):
        operate(carrier, "rotate-key")
    assert operate(carrier, "jwks") == published
