"""One connection to the web port: who made it, what it asks, and the answer.

There are three kinds of caller. Another user, or a page that is not listed, always gets the same bare 403, which a
browser does not even show to the page. A listed page that asks wrongly is told what to mend. A listed page that asks
rightly gets a single word, and a verdict or a ticket. The reasons are about the person, and stay in `ppia status`.
"""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus

import msgspec
import trio
from msgspec import Struct

from ppia.errors import PpiaError, os_reason
from ppia.service.http import Request, Response, answer_one_request, json_response
from ppia.service.logs import log, log_bug
from ppia_agent import requests
from ppia_agent.authentication import Authenticator
from ppia_agent.config import WebSettings
from ppia_agent.web.allowance import Allowance
from ppia_agent.web.socket_owner import peer_owner

MAX_BODY_BYTES = 2048
MAX_CONNECTIONS = 64  # for the person; all other users together get as many again
WAIT_SECONDS = 5.0  # for a request to arrive once it has begun, for its turn, and for its answer to be read

_FORBIDDEN = json_response({"error": "forbidden"}, HTTPStatus.FORBIDDEN)
_BUSY = json_response({"decision": "unavailable"}, HTTPStatus.TOO_MANY_REQUESTS)
_UNAVAILABLE = json_response({"decision": "unavailable"}, HTTPStatus.SERVICE_UNAVAILABLE)
_PREFLIGHT = json_response(
    {},
    HTTPStatus.OK,
    ("Access-Control-Allow-Methods", "POST"),
    ("Access-Control-Allow-Headers", "Content-Type"),
    # For Private Network Access, which Chromium tried before it began to ask the person for a permission instead.
    ("Access-Control-Allow-Private-Network", "true"),
    ("Access-Control-Max-Age", "600"),
)
_HOW_TO_ASK = 'send POST /verdict with the JSON {"nonce": "..."}: 1 to 255 printable characters, and no other field'


class _Body(Struct, forbid_unknown_fields=True):
    nonce: str


def _listed_origin(request: Request, settings: WebSettings) -> str | None:
    host, origin, mode = (
        request.headers.get(name, b"").decode("latin-1") for name in (b"host", b"origin", b"sec-fetch-mode")
    )
    # Any other Host is a name that its owner has pointed at loopback, to make this port a part of their own site.
    if host.lower() not in (f"127.0.0.1:{settings.port}", f"localhost:{settings.port}"):
        return None
    # Only a script can read a verdict. A form that was slipped into a listed page must not spend attempts.
    if mode not in ("cors", ""):
        return None
    return origin if origin in settings.origins else None


def _nonce(body: bytes) -> str | None:
    try:
        nonce = msgspec.json.decode(body, type=_Body).nonce
    except (msgspec.DecodeError, UnicodeDecodeError):
        return None
    return nonce if 1 <= len(nonce) <= 255 and nonce.isprintable() else None


def _mistake(status: HTTPStatus, *headers: tuple[str, str]) -> Response:
    return json_response({"error": "invalid_request", "detail": _HOW_TO_ASK}, status, *headers)


def _reject(ticket: str | None) -> Response:
    return json_response({"decision": "reject"} | ({"token": ticket} if ticket else {}), HTTPStatus.FORBIDDEN)


class PageHandler:
    def __init__(
        self, authenticator: Authenticator, allowance: Allowance, person_uid: int, settings: Callable[[], WebSettings]
    ) -> None:
        self._authenticator, self._person_uid = authenticator, person_uid
        self._allowance = allowance
        self._settings = settings
        # Pages take turns, so that each refusal is counted before the next page is let through.
        self._turn = trio.Lock()
        # Counted apart, so that another user cannot take up the person's places.
        self._own_places = trio.CapacityLimiter(MAX_CONNECTIONS)
        self._other_places = trio.CapacityLimiter(MAX_CONNECTIONS)
        self._idle: deque[trio.CancelScope] = deque()  # the person's connections that have sent nothing, oldest first

    async def serve(self, stream: trio.SocketStream) -> None:
        try:
            from_person = self._is_from_person(stream)
            if from_person and not await self._wait_for_first_byte(stream):
                return
            places = self._own_places if from_person else self._other_places
            with suppress(trio.WouldBlock, trio.BrokenResourceError):
                places.acquire_nowait()
                try:
                    await self._exchange(stream, from_person)
                finally:
                    places.release()
        except Exception as error:  # a fault in one connection must not end the agent, and its watch with it
            log_bug(error)
        finally:
            await trio.aclose_forcefully(stream)

    async def _wait_for_first_byte(self, stream: trio.SocketStream) -> bool:
        """Returns False if the connection had to make room for a newer one.

        Chromium connects, then asks the person whether the page may reach this machine, and only then sends. It does
        not connect again if we hang up meanwhile. So the page's own timeout ends this wait, and we set none.
        """
        if len(self._idle) == MAX_CONNECTIONS:
            self._idle.popleft().cancel()
        with trio.CancelScope() as waiting:
            self._idle.append(waiting)
            try:
                await trio.lowlevel.wait_readable(stream.socket)
            finally:
                if waiting in self._idle:
                    self._idle.remove(waiting)
        return not waiting.cancelled_caught

    def _is_from_person(self, stream: trio.SocketStream) -> bool:
        try:
            return peer_owner(stream.socket) == self._person_uid
        except OSError as error:
            log.warning("cannot tell who connected to the web port: %s", os_reason(error))
            return False

    async def _exchange(self, stream: trio.SocketStream, from_person: bool) -> None:
        async def answer(request: Request) -> Response:
            origin = _listed_origin(request, self._settings())
            if not from_person or origin is None:
                # The origin is not logged: it would say which sites the person visits.
                log.debug("refused a web request: %s", "its Origin or Host" if from_person else "another user's")
                return _FORBIDDEN
            # The page may leave, but its attempt goes on: the carrier may count a refusal, and then so must we.
            timeout.deadline = float("inf")
            response = await self._answer_listed_page(request, origin)
            timeout.relative_deadline = WAIT_SECONDS
            cors = ("Access-Control-Allow-Origin", origin), ("Vary", "Origin")
            return response._replace(headers=response.headers + cors)

        with trio.move_on_after(WAIT_SECONDS) as timeout:
            await answer_one_request(stream, answer, MAX_BODY_BYTES)

    async def _answer_listed_page(self, request: Request, origin: str) -> Response:
        if request.path != "/verdict":
            return _mistake(HTTPStatus.NOT_FOUND)
        if request.method == "OPTIONS":
            return _PREFLIGHT
        if request.method != "POST":
            return _mistake(HTTPStatus.METHOD_NOT_ALLOWED, ("Allow", "POST, OPTIONS"))
        if (nonce := _nonce(request.body)) is None:
            return _mistake(HTTPStatus.BAD_REQUEST)
        if not self._allowance.admit_request():
            return _BUSY
        with trio.move_on_after(WAIT_SECONDS) as waiting:
            async with self._turn:
                waiting.deadline = float("inf")
                return await self._ask_carrier(origin, nonce)
        return _BUSY

    async def _ask_carrier(self, origin: str, nonce: str) -> Response:
        if self._allowance.why_paused():
            await self._authenticator.renew_if_granted()  # That clears the refusals.
        if self._allowance.why_paused():
            ticket = await self._authenticator.ticket(origin, nonce)
            # The carrier's answer also says whether the operator has cleared the refusals meanwhile.
            if self._allowance.why_paused():
                return _reject(ticket)
        request = requests.Authenticate(version=1, audience=origin, nonce=nonce)
        try:
            result = await self._authenticator.authenticate(request, requests.Caller())
        except PpiaError as error:
            log.warning("no verdict for %s: %s", origin, error.code)
            return _UNAVAILABLE
        if result["decision"] != "accept":
            return _reject(result.get("token"))
        return json_response({"decision": "accept", "token": result["token"]})
