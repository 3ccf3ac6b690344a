import base64
import json
import re
import string
import time
from pathlib import Path
from types import SimpleNamespace

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from hypothesis import given
from hypothesis import strategies as st
from jwt.algorithms import OKPAlgorithm

from ppia.decisions import stamps
from ppia.errors import BadInput, Denied
from ppia.verdict import MAX_TOKEN_CHARS, KeySet, Verdict, verify
from tests.support.verdicts import EXPECTED, Issuer, usual_claims

KEY = Ed25519PrivateKey.generate()
JWK = OKPAlgorithm.to_jwk(KEY.public_key(), as_dict=True) | {"kid": "k"}
KEYS = KeySet({"keys": [JWK]})


def encoded(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def signed(header, payload):
    text = f"{encoded(json.dumps(header).encode())}.{encoded(payload)}"
    return f"{text}.{encoded(KEY.sign(text.encode()))}"


def refusal(token, keys, **options):
    with pytest.raises(Denied) as raised:
        verify(token, keys, **(EXPECTED | options))
    return raised.value


def test_a_token_from_a_stock_library_gives_its_claims():
    token = jwt.encode(usual_claims() | {"iat": 1000, "exp": 1120}, KEY, "EdDSA", {"kid": "k"})
    verdict = verify(token, KEYS, **EXPECTED, issuer="ppia://test", now=1000)
    assert verdict == Verdict("ppia://test", "alice", "d-1", "shop", "n-1", "1", 1000, 1120, None)


@pytest.mark.parametrize(
    ("claim", "code"), [("aud", "audience"), ("nonce", "nonce"), ("sub", "user"), ("iss", "issuer")]
)
def test_another_value_is_refused_by_name_and_not_quoted(issuer, claim, code):
    error = refusal(issuer.token(**{claim: "chosen by the sender"}), issuer.keys(), issuer="ppia://test")
    assert error.code == code
    assert code in str(error)
    assert "chosen" not in str(error)


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.parametrize("nothing", [None, ""])
def test_a_missing_expectation_is_an_error_and_not_a_check_left_out(issuer, name, nothing):
    token = issuer.token(**{{"audience": "aud", "user": "sub"}.get(name, name): ""})
    with pytest.raises(BadInput, match=name):
        verify(token, issuer.keys(), **(EXPECTED | {name: nothing}))


@pytest.mark.parametrize("changes", [*({name: None} for name in usual_claims()), {"amr": ["pwd"]}, {"exp": "never"}])
def test_every_claim_is_required(issuer, changes):
    assert refusal(issuer.token(**changes), issuer.keys()).code == "malformed"


@pytest.mark.parametrize(("last_good", "first_bad", "code"), [(940, 939, "clock"), (1180, 1181, "expired")])
def test_a_minute_of_skew_is_allowed_and_more_names_the_clock(issuer, last_good, first_bad, code):
    token = issuer.token(iat=1000, exp=1120)
    assert verify(token, issuer.keys(), **EXPECTED, now=last_good).user == "alice"
    error = refusal(token, issuer.keys(), now=first_bad)
    assert error.code == code
    assert "clock" in str(error)


@pytest.mark.parametrize("name", ["EdDSA", "Ed25519"])
def test_both_names_of_the_algorithm_are_taken(name):
    token = signed({"alg": name, "kid": "k"}, json.dumps(usual_claims()).encode())
    assert verify(token, KEYS, **EXPECTED).user == "alice"


def test_only_eddsa_is_taken():
    unsigned = jwt.encode(usual_claims(), None, "none", {"kid": "k"})
    keyed_with_the_public_key = jwt.encode(usual_claims(), KEY.public_key().public_bytes_raw(), "HS256", {"kid": "k"})
    mislabelled = signed({"alg": "ES256", "kid": "k"}, json.dumps(usual_claims()).encode())
    assert {refusal(token, KEYS).code for token in (unsigned, keyed_with_the_public_key, mislabelled)} == {"algorithm"}


def test_another_key_is_refused_even_if_the_token_carries_it(issuer):
    key_id = json.loads(issuer.jwks())["keys"][0]["kid"]
    assert refusal(jwt.encode(usual_claims(), KEY, "EdDSA", {"kid": "k"}), issuer.keys()).code == "unknown-key"
    borrowed = jwt.encode(usual_claims(), KEY, "EdDSA", {"kid": key_id, "jwk": JWK})
    assert refusal(borrowed, issuer.keys()).code == "signature"


def test_no_other_spelling_of_a_token_verifies(issuer):
    token, keys = issuer.token(), issuer.keys()
    changed = [token[:at] + ("A" if char != "A" else "B") + token[at + 1 :] for at, char in enumerate(token)]
    spare_bits = [token[:-1] + char for char in string.ascii_letters + string.digits if char != token[-1]]
    codes = {refusal(other, keys).code for other in (*changed, *spare_bits, token + "==", token + "\n", token + ".")}
    assert codes == {"malformed", "algorithm", "unknown-key", "signature"}


@pytest.mark.parametrize(
    "token",
    [
        None,
        b"a.b.c",
        "\ud800..",
        f"{encoded(b'[' * 5000)}..",
        signed({"alg": "EdDSA", "kid": "k", "crit": ["b64"]}, json.dumps(usual_claims()).encode()),
        signed({"alg": "EdDSA", "kid": ["k"]}, b"{}"),
        signed({"alg": "EdDSA", "kid": "k"}, b"\xff"),
    ],
    ids=["none", "bytes", "surrogate", "nested", "critical-header", "odd-key-id", "not-json"],
)
def test_what_is_not_a_verdict_is_refused(token):
    assert refusal(token, KEYS).code == "malformed"


@given(st.lists(st.binary().map(encoded) | st.text(), max_size=4).map(".".join))
def test_any_text_is_refused_in_ppias_own_terms(token):
    assert refusal(token, KEYS).exit_status == 1


def test_the_size_limit_is_exact():
    payload = json.dumps(usual_claims()).encode()
    tokens = (signed({"alg": "EdDSA", "kid": "k"}, payload.ljust(size)) for size in range(6040, 6060))
    by_length = {len(token): token for token in tokens}
    assert verify(by_length[max(n for n in by_length if n <= MAX_TOKEN_CHARS)], KEYS, **EXPECTED).user == "alice"
    assert refusal(by_length[min(n for n in by_length if n > MAX_TOKEN_CHARS)], KEYS).code == "malformed"


def test_the_longest_legal_names_fit(issuer):
    name = "\U0001f511" * 255
    token = issuer.token(iss=name, sub=name, aud=name, nonce=name)
    assert verify(token, issuer.keys(), audience=name, nonce=name, user=name).issuer == name


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_key_set_is_read_however_it_was_saved(issuer, tmp_path, encoding):
    document = json.loads(issuer.jwks())
    document["keys"].insert(0, {"kty": "RSA", "kid": "of another kind"})
    path = tmp_path / "jwks.json"
    path.write_text(json.dumps(document, indent=1), encoding, newline="\r\n")
    assert verify(issuer.token(), KeySet.load(path), **EXPECTED).user == "alice"


@pytest.mark.parametrize("document", [[], {}, {"keys": 1}, {"keys": [1]}, JWK, {"keys": [JWK | {"x": "AAAA"}]}])
def test_an_unusable_key_set_names_the_cure(document):
    with pytest.raises(BadInput, match="ppia-carrier jwks"):
        KeySet(document)


def test_another_carriers_verdict_is_refused(issuer, tmp_path_factory):
    assert refusal(Issuer(tmp_path_factory.mktemp("other")).token(), issuer.keys()).code == "unknown-key"


def test_the_documented_pyjwt_checks_take_only_confirmed_verdicts_from_a_clock_that_is_ahead():
    page = (Path(__file__).parents[2] / "docs" / "integrate.md").read_text()
    source = re.search(r"With PyJWT:\n\n```python\n(.*?)```", page, re.DOTALL)[1]
    now = int(time.time())
    kinds = stamps.claims({"iat": now + 50, "exp": now + 170}, "alice", "shop", "n-1", "s")

    def is_good(claims, confirmed=(), audience="shop", nonce="n-1", name="alice"):
        names = {"jwt": jwt, "key": KEY.public_key(), "token": jwt.encode(claims, KEY, "EdDSA")}
        names |= {"audience": audience, "nonce": nonce, "user": SimpleNamespace(name=name, stamps=confirmed)}
        exec(source, names)
        return names["is_good"]

    assert is_good(kinds.plain)
    assert is_good(kinds.stamped, ["s"])
    assert not is_good(kinds.stamped, ["t"])
    assert not is_good(kinds.ticket, ["s"])
    assert not any(is_good(kinds.plain, **{name: "another"}) for name in ("audience", "nonce", "name"))
