"""Check a carrier's verdict. Every check raises a `ppia.errors.PpiaError` or returns the verdict; none returns False.

The token is taken apart here, not by PyJWT, whose import alone would use up the time that `ppia pam` has to start.
No error quotes the token: whoever sent it chose its text.
"""

import base64
import json
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from ppia.clock import describe_duration
from ppia.errors import BadInput, Denied, ProtocolError
from ppia.inputs.documents import parse_json
from ppia.inputs.text import read_text

__all__ = ["CarrierApi", "KeySet", "Verdict", "verify"]

SKEW_SECONDS = 60
MAX_TOKEN_CHARS = 8192


class Verdict(NamedTuple):
    issuer: str
    user: str
    device: str
    audience: str
    nonce: str
    id: str
    issued_at: int
    expires_at: int
    scores: Mapping[str, int] | None = None  # only from `CarrierApi.redeem`


def _decode(text: str) -> bytes:
    """Only the one spelling that an encoder gives, so that a used token cannot be made to look new."""
    data = base64.urlsafe_b64decode(text + "==")
    if base64.urlsafe_b64encode(data).decode().rstrip("=") != text:
        raise ValueError("not base64url")
    return data


class KeySet:
    """The Ed25519 keys of a JSON Web Key Set."""

    def __init__(self, document: object, name: str = "the key set") -> None:
        self._keys: dict[str, Ed25519PublicKey] = {}
        listed = document.get("keys") if isinstance(document, dict) else None
        for key in listed if isinstance(listed, list) else []:
            match key:
                case {"kty": "OKP", "crv": "Ed25519", "kid": str(key_id), "x": str(point)}:
                    try:
                        self._keys[key_id] = Ed25519PublicKey.from_public_bytes(_decode(point))
                    except ValueError:
                        raise BadInput(f"{name} has a damaged key; save it again with 'ppia-carrier jwks'") from None
        if not self._keys:
            raise BadInput(f"{name} holds no Ed25519 key; save the output of 'ppia-carrier jwks'")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        return cls(parse_json(read_text(Path(path)), str(path)), str(path))


def _malformed() -> Denied:
    return Denied("this is not a ppia verdict; pass the whole token, as 'ppia auth --audience' prints it", "malformed")


def _check_form(token: object) -> None:
    if not isinstance(token, str) or not token or not token.isascii() or len(token) > MAX_TOKEN_CHARS:
        raise _malformed()


def _signed_claims(token: str, keys: KeySet) -> object:
    _check_form(token)
    try:
        header, payload, signature = map(_decode, token.split("."))
        match json.loads(header):
            case {"alg": "EdDSA", "kid": str(key_id), **rest} if "crit" not in rest:
                if key_id not in keys._keys:
                    raise Denied(
                        "the verdict's key is not in the key set; if the carrier's keys rotated, get the set again",
                        "unknown-key",
                    )
                keys._keys[key_id].verify(signature, token.rpartition(".")[0].encode())
                return json.loads(payload)
            case {"alg": algorithm} if algorithm != "EdDSA":
                raise Denied("the verdict is not signed with EdDSA, so no carrier made it; ask again", "algorithm")
    except InvalidSignature:
        raise Denied("the verdict's signature is wrong, so it was altered or forged; ask again", "signature") from None
    except (ValueError, RecursionError):
        pass
    raise _malformed()


def _verdict_from(claims: object) -> Verdict:
    match claims:
        case {
            "iss": str(issuer),
            "sub": str(user),
            "device": str(device),
            "aud": str(audience),
            "nonce": str(nonce),
            "jti": str(verdict_id),
            "iat": int(issued_at),
            "exp": int(expires_at),
            "amr": list(methods),
        } if "rba" in methods:
            return Verdict(issuer, user, device, audience, nonce, verdict_id, issued_at, expires_at)
    raise _malformed()


def _required(**expected: str) -> dict[str, str]:
    for name, value in expected.items():
        if not isinstance(value, str) or not value:
            raise BadInput(f"the expected {name} is missing; a verdict means nothing without it, so give one")
    return expected


def _check_expected(verdict: Verdict, expected: Mapping[str, str]) -> None:
    for name, value in expected.items():
        if getattr(verdict, name) != value:
            fault = "answers another nonce" if name == "nonce" else f"names another {name} than '{value}'"
            raise Denied(f"the verdict {fault}; ask for a new one", name)


def _check_time(verdict: Verdict, now: float) -> None:
    if now < verdict.issued_at - SKEW_SECONDS:
        ahead = describe_duration(verdict.issued_at - now)
        raise Denied(f"the verdict is dated {ahead} ahead; set this machine's clock, or the carrier's", "clock")
    if not now <= verdict.expires_at + SKEW_SECONDS:  # written so that NaN fails too
        late = describe_duration(now - verdict.expires_at)
        raise Denied(
            f"the verdict expired {late} ago; ask for a new one, or if it is new, set this machine's clock or the "
            "carrier's",
            "expired",
        )


def verify(
    token: str,
    keys: KeySet,
    *,
    audience: str,
    nonce: str,
    user: str,
    issuer: str | None = None,
    now: float | None = None,
) -> Verdict:
    """`now` is Unix time, by default this machine's. Using each nonce only once is the caller's part."""
    expected = _required(audience=audience, nonce=nonce, user=user)
    verdict = _verdict_from(_signed_claims(token, keys))
    _check_expected(verdict, expected if issuer is None else expected | {"issuer": issuer})
    _check_time(verdict, time.time() if now is None else now)
    return verdict


class CarrierApi:
    """The carrier's HTTPS port. `ca` is a copy of its ca.pem; without it, the system's authorities are trusted."""

    def __init__(self, url: str, ca: str | os.PathLike[str] | None = None, *, timeout: float = 10.0) -> None:
        from ppia.https import JsonServer

        self._server = JsonServer(url, None if ca is None else Path(ca), timeout)

    def keys(self) -> KeySet:
        return KeySet(self._server.ask("/.well-known/jwks.json"), "the carrier's key set")

    def redeem(self, token: str, *, secret: str, audience: str, nonce: str, user: str) -> Verdict:
        """The verdict with its scores, once. The carrier checks the token and the time; the rest is checked here."""
        expected = _required(audience=audience, nonce=nonce, user=user)
        _check_form(token)
        answer: Any = self._server.ask("/introspect", {"token": token}, secret)
        match answer:
            case {"active": True, "scores": dict(scores)}:
                verdict = _verdict_from(answer)._replace(scores=scores)
                _check_expected(verdict, expected)
                return verdict
            case {"active": False}:
                raise Denied(
                    "the verdict is spent, expired, unknown, for another application or from a revoked device; ask "
                    "for a new one",
                    "inactive",
                )
        raise ProtocolError("the answer is not a carrier's; check that the URL names its api port")
