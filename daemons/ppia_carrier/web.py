"""The carrier's two HTTP ports.

Applications use the HTTPS one, to fetch the public keys and to redeem a verdict in the manner of RFC 7662. So do
receivers of CAEP events, for their keys. The operator's tools use the plain one, for health, readiness and metrics.

A connection here has no device's certificate, so it stays in the `Lobby` until it ends. It has the lobby's deadline,
and may lose its place to a newer one.
"""

import base64
import time
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from http import HTTPStatus
from urllib.parse import parse_qs, unquote_plus

import trio
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from ppia.errors import Denied, Unavailable
from ppia.service.http import Handler, Request, Response, answer_one_request, json_response
from ppia.service.logs import log
from ppia.verdict import MAX_STAMPS, KeySet, read_token
from ppia_carrier.admission import Lobby
from ppia_carrier.carrier import Carrier
from ppia_carrier.config import Limits
from ppia_carrier.notify.formats import signal_issuer
from ppia_carrier.store import readiness, settings, verdicts
from ppia_carrier.store.database import StoreError

MAX_BODY_BYTES = 16384
_SIGNAL_KEYS = "/ssf/jwks.json"

Routes = Mapping[str, tuple[str, Handler]]  # for each path, its one method and its handler


async def _route(routes: Routes, request: Request) -> Response:
    if request.path not in routes:
        return json_response({"error": "not_found"}, HTTPStatus.NOT_FOUND)
    method, handler = routes[request.path]
    if ("GET" if request.method == "HEAD" else request.method) != method:
        return json_response({"error": "method_not_allowed"}, HTTPStatus.METHOD_NOT_ALLOWED, ("Allow", method))
    try:
        return await handler(request)
    except StoreError as error:
        log.error("%s", error)
        return json_response({"error": "temporarily_unavailable"}, HTTPStatus.SERVICE_UNAVAILABLE)


async def serve_http(routes: Routes, lobby: Lobby, limits: Limits, stream: trio.abc.Stream) -> None:
    with suppress(Unavailable, trio.BrokenResourceError), lobby.place(limits):
        await answer_one_request(stream, partial(_route, routes), MAX_BODY_BYTES)


async def _key_set(carrier: Carrier, request: Request) -> Response:
    return json_response(carrier.keys.signer.key_set(time.time()))


async def _caller(carrier: Carrier, request: Request) -> str | None:
    """The audience of the application that sent `Bearer SECRET`, or Basic credentials of its audience and secret."""
    scheme, _, secret = request.headers.get(b"authorization", b"").decode("latin-1").partition(" ")
    name = None
    if scheme.lower() == "basic":
        try:
            name, _, secret = base64.b64decode(secret).decode().rpartition(":")
        except ValueError:
            return None
    elif scheme.lower() != "bearer":
        return None
    audience = await carrier.database.read(verdicts.audience_of, secret.strip())
    return audience if name is None or audience in (name, unquote_plus(name)) else None


def _stamp_to_confirm(carrier: Carrier, token: str, audience: str, stamps: list[str]) -> dict[str, str | None]:
    """For this application's live ticket or unconfirmed verdict: its stamp, and the sign-in that it was made for."""
    now = time.time()
    try:
        signed = read_token(token, KeySet(carrier.keys.signer.key_set(now)), now)
    except Denied:
        return {}
    reason = signed.denial(stamps)
    if reason is None or signed.verdict.audience != audience:
        return {}
    sign_in = {"sub": signed.verdict.user, "aud": audience, "nonce": signed.verdict.nonce}
    return {"reason": reason, "stamp": signed.stamp, **sign_in}


async def _introspect(carrier: Carrier, request: Request) -> Response:
    audience = await _caller(carrier, request)
    if audience is None:
        carrier.metrics.redemptions.labels("unauthorized").inc()
        challenge = ("WWW-Authenticate", 'Basic realm="ppia"')
        return json_response({"error": "invalid_client"}, HTTPStatus.UNAUTHORIZED, challenge)
    form = parse_qs(request.body.decode("latin-1"))
    tokens = form.get("token", [])
    stamps = form.get("stamp", [])
    if len(tokens) != 1 or len(stamps) > MAX_STAMPS:
        advice = f"send one form field named token, and at most {MAX_STAMPS} named stamp"
        return json_response({"error": "invalid_request", "error_description": advice}, HTTPStatus.BAD_REQUEST)
    token = tokens[0].strip()
    answer = await carrier.database.write(verdicts.redeem, token, audience, time.time(), stamps)
    carrier.metrics.redemptions.labels("active" if answer else "inactive").inc()
    if answer:
        return json_response({"active": True, **answer})
    return json_response({"active": False, **_stamp_to_confirm(carrier, token, audience, stamps)})


async def _signal_settings(carrier: Carrier, request: Request) -> Response:
    issuer = signal_issuer(carrier.config)
    keys, push = issuer + _SIGNAL_KEYS, "urn:ietf:rfc:8935"
    return json_response(
        {"spec_version": "1_0", "issuer": issuer, "jwks_uri": keys, "delivery_methods_supported": [push]}
    )


async def _signal_key_set(carrier: Carrier, request: Request) -> Response:
    return json_response((await trio.to_thread.run_sync(carrier.signal_key, abandon_on_cancel=True)).key_set())


def api_routes(carrier: Carrier) -> Routes:
    signals: Routes = {
        "/.well-known/ssf-configuration": ("GET", partial(_signal_settings, carrier)),
        _SIGNAL_KEYS: ("GET", partial(_signal_key_set, carrier)),
    }
    return {
        **(signals if any(receiver.format == "caep" for receiver in carrier.config.receivers) else {}),
        "/.well-known/jwks.json": ("GET", partial(_key_set, carrier)),
        "/introspect": ("POST", partial(_introspect, carrier)),
    }


async def _health(request: Request) -> Response:
    return json_response({"status": "alive"})


async def _readiness(carrier: Carrier, request: Request) -> Response:
    await carrier.database.read(settings.key_check)  # Unlike a write, this gives up on a server that hangs.
    await carrier.database.write(readiness.check, carrier.config.store)
    return json_response({"status": "ready"})


async def _metrics(carrier: Carrier, request: Request) -> Response:
    return Response(HTTPStatus.OK, generate_latest(carrier.metrics.registry), CONTENT_TYPE_LATEST)


def monitor_routes(carrier: Carrier) -> Routes:
    return {
        "/healthz": ("GET", _health),
        "/readyz": ("GET", partial(_readiness, carrier)),
        "/metrics": ("GET", partial(_metrics, carrier)),
    }
