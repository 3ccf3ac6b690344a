"""An application's side: check a carrier's verdict, and call the carrier.

Start with `CarrierApi`, or `AsyncCarrierApi`. `verify` checks against saved keys, with no network. Every check raises a
`ppia.errors.PpiaError` or returns the verdict; none returns False.

The token is taken apart here, not by PyJWT, whose import alone would use up the time that `ppia pam` has to start.
No error quotes the token: whoever sent it chose its text.
"""

import base64
import json
import os
import time
from collections.abc import Coroutine, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from ppia.common.clock import describe_duration
from ppia.errors import BadInput, Denied, ProtocolError
from ppia.inputs.documents import parse_json
from ppia.inputs.text import read_text

if TYPE_CHECKING:
    from ppia.wire.https import Server

__all__ = ["AsyncCarrierApi", "CarrierApi", "Device", "Invitation", "KeySet", "Verdict", "verify"]

SKEW_SECONDS = 60
MAX_TOKEN_CHARS = 8192
MAX_STAMPS = 100
_ALGORITHMS = ("EdDSA", "Ed25519")  # RFC 9864 replaces the first name by the second.

_T = TypeVar("_T")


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


class Invitation(NamedTuple):
    user: str
    invitation: str  # for `ppia enroll`. Whoever holds it can enrol as the user, once
    expires: str  # RFC 3339, like the times of a `Device`


class Device(NamedTuple):
    device: str  # its id, as in a `Verdict`
    state: str  # active or locked
    enrolled: str
    last_attempt: str | None
    due: bool  # whether `renew` would let it enrol again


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
            case {"alg": algorithm, "kid": str(key_id), **rest} if algorithm in _ALGORITHMS and "crit" not in rest:
                if key_id not in keys._keys:
                    raise Denied(
                        "the verdict's key is not in the key set; if the carrier's keys rotated, get the set again",
                        "unknown-key",
                    )
                keys._keys[key_id].verify(signature, token.rpartition(".")[0].encode())
                return json.loads(payload)
            case {"alg": algorithm} if algorithm not in _ALGORITHMS:
                raise Denied("the verdict is not signed with Ed25519, so no carrier made it; ask again", "algorithm")
    except InvalidSignature:
        raise Denied("the verdict's signature is wrong, so it was altered or forged; ask again", "signature") from None
    except (ValueError, RecursionError):
        pass
    raise _malformed()


class Token(NamedTuple):
    """What the carrier signed. Only `verify` and `redeem` say whether it is worth a sign-in."""

    verdict: Verdict
    stamp: str | None = None
    is_ticket: bool = False

    def denial(self, stamps: Iterable[str]) -> str | None:
        """The code with which an application that has confirmed these stamps refuses this token, if it does."""
        if self.is_ticket:
            return "refused"
        if self.stamp is not None and self.stamp not in stamps:
            return "unconfirmed"
        return None


def _verdict_from(claims: object, sign_in: object) -> Verdict:
    match claims, sign_in:
        case (
            {"iss": str(issuer), "device": str(device), "jti": str(token_id), "iat": int(issued), "exp": int(expires)},
            {"sub": str(user), "aud": str(audience), "nonce": str(nonce)},
        ):
            return Verdict(issuer, user, device, audience, nonce, token_id, issued, expires)
    raise _malformed()


def _token_from(claims: object) -> Token:
    match claims:
        case {"ticket": {"stamp": str(stamp)} as sign_in}:
            return Token(_verdict_from(claims, sign_in), stamp, is_ticket=True)
        case {"stamped": {"stamp": str(stamp)} as sign_in, "amr": list(methods)} if "rba" in methods:
            return Token(_verdict_from(claims, sign_in), stamp)
        case {"amr": list(methods)} if "rba" in methods:
            return Token(_verdict_from(claims, claims))
    raise _malformed()


def _second_factor_needed(code: str, stamp: str) -> Denied:
    if code == "unconfirmed":
        fault = "the device was refused since your second factor last passed, so its verdict is unconfirmed"
    else:
        fault = "the device got no verdict, and this token is a ticket"
    cure = "ask for the second factor; once it passes, store this denial's stamp, and pass it in stamps= from then on"
    return Denied(f"{fault}; {cure}", code, stamp)


def _stamp_list(stamps: Iterable[str] | None) -> list[str]:
    if isinstance(stamps, str | bytes):  # It would be searched like a list, and a piece of it would count as a stamp.
        raise BadInput("stamps is one string; give a list of the stamps that you have stored for this user")
    return list(stamps or ())


def _required(**expected: str) -> dict[str, str]:
    for name, value in expected.items():
        if not isinstance(value, str) or not value:
            raise BadInput(f"the expected {name} is missing; a verdict means nothing without it, so give one")
    return expected


def _check_expected(found: Mapping[str, object], expected: Mapping[str, str]) -> None:
    for name, value in expected.items():
        if found[name] != value:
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


def read_token_of_any_age(token: str, keys: KeySet) -> Token:
    """Check the signature alone. The caller checks the time, and a renewal has its own limit for that."""
    return _token_from(_signed_claims(token, keys))


def read_token(token: str, keys: KeySet, now: float) -> Token:
    """Check the signature and the time alone. This is for the carrier, which does not know the nonce or the user."""
    signed = read_token_of_any_age(token, keys)
    _check_time(signed.verdict, now)
    return signed


def stamp_to_confirm(token: str, keys: KeySet, audience: str, stamps: list[str], now: float) -> dict[str, str | None]:
    """What a carrier says of an application's live ticket or unconfirmed verdict: its stamp, and its sign-in."""
    try:
        signed = read_token(token, keys, now)
    except Denied:
        return {}
    reason = signed.denial(stamps)
    if reason is None or signed.verdict.audience != audience:
        return {}
    sign_in = {"sub": signed.verdict.user, "aud": audience, "nonce": signed.verdict.nonce}
    return {"reason": reason, "stamp": signed.stamp, **sign_in}


def read_sign_in(token: str, keys: KeySet, *, audience: str, nonce: str, user: str) -> Token:
    """Check the signature, and that the token was made for this sign-in. Its time and its stamp are left unchecked."""
    expected = _required(audience=audience, nonce=nonce, user=user)
    signed = read_token_of_any_age(token, keys)
    _check_expected(signed.verdict._asdict(), expected)
    return signed


def verify(
    token: str,
    keys: KeySet,
    *,
    audience: str,
    nonce: str,
    user: str,
    stamps: Iterable[str] | None = (),
    issuer: str | None = None,
    now: float | None = None,
) -> Verdict:
    """Return the verdict if it is good for this sign-in, and otherwise raise `Denied`.

    `stamps` are those of earlier denials after which this user passed your second factor. `now` is Unix time, by
    default this machine's. Using each nonce only once is the caller's part.
    """
    confirmed = _stamp_list(stamps)
    signed = read_sign_in(token, keys, audience=audience, nonce=nonce, user=user)
    if issuer is not None:
        _check_expected(signed.verdict._asdict(), {"issuer": issuer})
    _check_time(signed.verdict, time.time() if now is None else now)
    if code := signed.denial(confirmed):
        assert signed.stamp
        raise _second_factor_needed(code, signed.stamp)
    return signed.verdict


def _not_a_carrier() -> ProtocolError:
    return ProtocolError("the answer is not a carrier's; check that the URL names its api port")


def _record(kind: type[_T], document: object, *fields: str) -> _T:
    """Keys that a later carrier may add are skipped."""
    if not isinstance(document, dict) or not document.keys() >= set(fields):
        raise _not_a_carrier()
    return kind(*(document[field] for field in fields))


class AsyncCarrierApi:
    """The carrier's HTTPS port, for asyncio and trio. Make one, and share it between tasks: it keeps the keys.

    `ca` is a copy of the carrier's ca.pem; without it, the system's authorities are trusted. A `secret` is what
    `ppia-carrier app add` printed, with `--manages` for `renew`, `invite`, `devices` and `revoke`. A call that is
    cancelled or times out may still have taken effect.
    """

    def __init__(self, url: str, ca: str | os.PathLike[str] | None = None, *, timeout: float = 10.0) -> None:
        from ppia.wire.https import AsyncServer

        self._use(AsyncServer(url, None if ca is None else Path(ca), timeout))

    def _use(self, server: "Server") -> None:
        from ppia.wire.key_cache import KeyCache

        self._server = server
        self._cache = KeyCache(self._download_keys, server.sleep)

    @classmethod
    def _over(cls, server: "Server") -> Self:
        """The same calls by another way to the carrier: one that blocks, or `ppia.testing`'s."""
        api = cls.__new__(cls)
        api._use(server)
        return api

    async def _download_keys(self, timeout: float) -> KeySet:
        return KeySet(await self._server.ask("/.well-known/jwks.json", timeout=timeout), "the carrier's key set")

    async def keys(self) -> KeySet:
        """The carrier's keys, fetched now."""
        return await self._cache.fetch()

    async def verify(
        self, token: str, *, audience: str, nonce: str, user: str, stamps: Iterable[str] | None = ()
    ) -> Verdict:
        """Return the verdict if it is good for this sign-in, and otherwise raise `Denied`, as `verify` does.

        The keys are kept for a minute, and for ten while the carrier is away. Without any, this raises `Unavailable`.
        """
        _required(audience=audience, nonce=nonce, user=user)
        confirmed = _stamp_list(stamps)
        _check_form(token)
        keys = await self._cache.current()
        try:
            return verify(token, keys, audience=audience, nonce=nonce, user=user, stamps=confirmed)
        except Denied as denial:
            if denial.code != "unknown-key":
                raise
        keys = await self._cache.refreshed()
        return verify(token, keys, audience=audience, nonce=nonce, user=user, stamps=confirmed)

    async def redeem(
        self, token: str, *, secret: str, audience: str, nonce: str, user: str, stamps: Iterable[str] | None = ()
    ) -> Verdict:
        """The verdict with its scores, once. The carrier checks the token, its stamp and the time, and we the rest."""
        expected = _required(audience=audience, nonce=nonce, user=user)
        confirmed = _stamp_list(stamps)
        if len(confirmed) > MAX_STAMPS:
            raise BadInput(f"the carrier takes at most {MAX_STAMPS} stamps; keep only each user's latest few")
        _check_form(token)
        answer = await self._server.ask("/introspect", {"token": [token], "stamp": confirmed}, secret)
        match answer:
            case {"active": True, "scores": dict(scores)}:
                verdict = _verdict_from(answer, answer)._replace(scores=scores)
                _check_expected(verdict._asdict(), expected)
                return verdict
            case {"active": False, "stamp": str(stamp), "reason": str(code), "sub": sub, "aud": aud, "nonce": answered}:
                _check_expected({"user": sub, "audience": aud, "nonce": answered}, expected)
                raise _second_factor_needed(code, stamp)
            case {"active": False}:
                raise Denied(
                    "the verdict is spent, expired, unknown, for another application or from a revoked device; ask "
                    "for a new one",
                    "inactive",
                )
        raise _not_a_carrier()

    async def _manage(self, path: str, secret: str, **fields: str) -> Any:
        for name, value in fields.items():
            if not isinstance(value, str) or not value:
                raise BadInput(f"the {name} is missing; give it as text")
        return await self._server.ask(path, {name: [value] for name, value in fields.items()}, secret)

    async def renew(self, token: str, *, secret: str, audience: str, nonce: str, user: str) -> bool:
        """Let a device that is due enrol again. Call this only once your second factor has passed in this sign-in.

        Returns whether it will, and False if it is not due. Raises `Denied` if the token is not this sign-in's, is over
        ten minutes old, or was voided by a later refusal.
        """
        _check_form(token)
        match await self._manage("/renew", secret, token=token, audience=audience, nonce=nonce, user=user):
            case {"renewing": bool(renewing)}:
                return renewing
        raise _not_a_carrier()

    async def invite(self, user: str, *, secret: str) -> Invitation:
        """An invitation for one device. That device is stamped from the start, so its first verdict is unconfirmed."""
        return _record(Invitation, await self._manage("/invite", secret, user=user), *Invitation._fields)

    async def devices(self, user: str, *, secret: str) -> list[Device]:
        """The user's devices that are not revoked, oldest first."""
        match await self._manage("/devices", secret, user=user):
            case {"devices": list(found)}:
                return [_record(Device, each, *Device._fields) for each in found]
        raise _not_a_carrier()

    async def revoke(self, device: str, *, secret: str) -> None:
        """Shut a device out, and withdraw its user's unused invitations. Check first that it is among her `devices`."""
        match await self._manage("/revoke", secret, device=device):
            case {"revoked": str()}:
                return
        raise _not_a_carrier()


def _run(call: Coroutine[Any, Any, _T]) -> _T:
    """The result of a coroutine that never waits for an event loop."""
    try:
        call.send(None)
    except StopIteration as finished:
        result: _T = finished.value
        return result
    raise RuntimeError("a blocking call waited for an event loop")


class CarrierApi:
    """The calls of `AsyncCarrierApi`, for a program that may block. Make one, and share it between threads."""

    def __init__(self, url: str, ca: str | os.PathLike[str] | None = None, *, timeout: float = 10.0) -> None:
        from ppia.wire.https import BlockingServer

        self._api = AsyncCarrierApi._over(BlockingServer(url, None if ca is None else Path(ca), timeout))

    def keys(self) -> KeySet:
        return _run(self._api.keys())

    def verify(self, token: str, *, audience: str, nonce: str, user: str, stamps: Iterable[str] | None = ()) -> Verdict:
        return _run(self._api.verify(token, audience=audience, nonce=nonce, user=user, stamps=stamps))

    def redeem(
        self, token: str, *, secret: str, audience: str, nonce: str, user: str, stamps: Iterable[str] | None = ()
    ) -> Verdict:
        return _run(self._api.redeem(token, secret=secret, audience=audience, nonce=nonce, user=user, stamps=stamps))

    def renew(self, token: str, *, secret: str, audience: str, nonce: str, user: str) -> bool:
        return _run(self._api.renew(token, secret=secret, audience=audience, nonce=nonce, user=user))

    def invite(self, user: str, *, secret: str) -> Invitation:
        return _run(self._api.invite(user, secret=secret))

    def devices(self, user: str, *, secret: str) -> list[Device]:
        return _run(self._api.devices(user, secret=secret))

    def revoke(self, device: str, *, secret: str) -> None:
        _run(self._api.revoke(device, secret=secret))
