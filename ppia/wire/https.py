"""JSON requests to the carrier's HTTPS port. No proxy or redirect is followed, so a secret goes nowhere else.

`build_request`, `Answer` and `connection_failure` do no I/O, and the two kinds of `Server` do nothing else. httpx is
slow to import, so import this module only where a request is about to be made.
"""

import json
import math
import re
import ssl
import time
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack, aclosing, closing
from http import HTTPStatus
from pathlib import Path
from typing import Any, Protocol

import anyio
import httpx

from ppia.errors import BadInput, Denied, ProtocolError, Unavailable, os_reason
from ppia.wire.address import Address, parse_address
from ppia.wire.trust import client_context, system_cause

MAX_ANSWER_BYTES = 2**20
_URL = re.compile(r"https://([^/]+?)(:[0-9]+)?(?:/|/\.well-known/jwks\.json)?", re.IGNORECASE)
# The body of an answer with one of these statuses has the error's code and words.
_EXPLAINED = {HTTPStatus.BAD_REQUEST: BadInput, HTTPStatus.CONFLICT: Denied}
# httpx raises the second and third for a redirect whose Location is no URL. It reads that, though it does not follow.
_FAILURES = (httpx.HTTPError, httpx.InvalidURL, UnicodeError, OSError)

Form = Mapping[str, Sequence[str]]


def _not_the_api_port(url: str) -> BadInput:
    return BadInput(f"'{url:.100}' is not the carrier's api port; write it like https://carrier.example.org:7444")


def api_address(url: str) -> Address:
    """The host and port in the URL of a carrier's api port, or of its key set."""
    found = _URL.fullmatch(url.strip())
    if not found:
        raise _not_the_api_port(url)
    address = parse_address(found[1] + (found[2] or ":443"))
    try:
        httpx.URL(f"https://{address}").host  # noqa: B018 - reading it decodes an xn-- name, which can fail
    except (httpx.InvalidURL, UnicodeError):
        raise _not_the_api_port(url) from None
    return address


def build_request(address: Address, path: str, form: Form | None = None, secret: str = "") -> httpx.Request:
    """A GET, or with `form`, a POST by the application that holds `secret`."""
    url = f"https://{address}{path}"
    headers = {"Accept-Encoding": "identity"}
    if form is None:
        return httpx.Request("GET", url, headers=headers)
    secret = secret.strip()
    if not re.fullmatch(r"[!-~]{1,255}", secret):
        raise BadInput("that is not an application's secret; give the line that 'ppia-carrier app add' printed")
    headers["Authorization"] = f"Bearer {secret}"
    try:
        return httpx.Request("POST", url, headers=headers, data=form)
    except UnicodeError:
        raise BadInput("a name or nonce is not valid Unicode; give it as text") from None


class Answer:
    """Reads the carrier's answer, piece by piece. Each step raises as soon as the answer is known to be of no use."""

    def __init__(self, address: Address, status: int) -> None:
        if status == HTTPStatus.UNAUTHORIZED:
            raise BadInput("the carrier does not know that secret; get one with 'ppia-carrier app add'", "secret")
        if status == HTTPStatus.FORBIDDEN:
            raise BadInput(
                "this application may only redeem; have it added again, with 'ppia-carrier app add --manages'",
                "not-permitted",
            )
        if status == HTTPStatus.REQUEST_ENTITY_TOO_LARGE:
            raise BadInput("the request is larger than the carrier takes; give shorter names or stamps", "too-large")
        if status == HTTPStatus.TOO_MANY_REQUESTS:
            raise Unavailable("this application is past the carrier's limit on requests; try again shortly", "busy")
        if status == HTTPStatus.NOT_FOUND:
            raise Unavailable(f"{address} does not know this request; name the carrier's api port, or upgrade it")
        if status != HTTPStatus.OK and status not in _EXPLAINED:
            raise Unavailable(f"{address} answered with HTTP status {status}; see the carrier's log")
        self._address = address
        self._status = HTTPStatus(status)
        self._body = bytearray()

    def add(self, piece: bytes) -> None:
        """Take the next bytes of the body. Pass them as they came: a small piece could unpack to any size."""
        self._body += piece
        if len(self._body) > MAX_ANSWER_BYTES:
            raise ProtocolError(
                f"{self._address} answered with more than {MAX_ANSWER_BYTES} bytes; name the carrier's api port"
            )

    def document(self) -> Any:
        try:
            document = json.loads(self._body)
        except (ValueError, RecursionError):
            raise ProtocolError(f"{self._address} did not answer in JSON; name the carrier's api port") from None
        if self._status == HTTPStatus.OK:
            return document
        match document:
            case {"error": "invalid_request", "error_description": str(description)}:
                raise BadInput(description)
            case {"error": str(code), "error_description": str(description)}:
                raise _EXPLAINED[self._status](description, code)
        raise ProtocolError(f"{self._address} answered with HTTP status {self._status}; name the carrier's api port")


def connection_failure(address: Address, error: Exception) -> Unavailable:
    """What to tell the caller when httpx has raised `error`."""
    cause = system_cause(error)
    if isinstance(cause, ssl.SSLCertVerificationError):
        return Unavailable(
            f"the certificate of {address} is not trusted ({cause.verify_message}); name the carrier's "
            "ca.pem, and check the host name and this machine's clock",
            "certificate",
        )
    if isinstance(error, httpx.TimeoutException | TimeoutError):
        reason = "timed out"
    elif cause is not None:
        reason = os_reason(cause)
    else:
        reason = "it gave no whole answer in HTTP"
    return Unavailable(
        f"cannot reach the carrier at {address} ({reason}); check that it runs, and that this is its api port",
        "carrier-down",
    )


class Server(Protocol):
    """A way to reach the carrier's api port."""

    async def ask(self, path: str, form: Form | None = None, secret: str = "", timeout: float = math.inf) -> Any:
        """The JSON that answers a GET, or with `form`, a POST by the application that holds `secret`.

        `timeout` can only shorten the server's own.
        """

    async def sleep(self, seconds: float) -> None: ...


class _OverHttps:
    def __init__(self, url: str, ca: Path | None, timeout: float) -> None:
        self._address = api_address(url)
        self._context = client_context(ca)
        self._timeout = timeout


class AsyncServer(_OverHttps):
    """For asyncio and trio. Each request has a connection of its own, so there is nothing to close."""

    async def ask(self, path: str, form: Form | None = None, secret: str = "", timeout: float = math.inf) -> Any:
        request = build_request(self._address, path, form, secret)
        client = httpx.AsyncClient(verify=self._context, timeout=None, trust_env=False, follow_redirects=False)
        opened = AsyncExitStack()

        async def note_connection(event: str, details: dict[str, Any]) -> None:
            # httpx leaves the connection open if it is cancelled during the TLS handshake, as with a frozen carrier.
            if event == "connection.connect_tcp.complete":
                opened.push_async_callback(details["return_value"].aclose)

        request.extensions["trace"] = note_connection
        try:
            with anyio.fail_after(min(timeout, self._timeout)):
                async with opened, client, aclosing(await client.send(request, stream=True)) as response:
                    answer = Answer(self._address, response.status_code)
                    async for piece in response.aiter_raw():
                        answer.add(piece)
        except _FAILURES as error:
            raise connection_failure(self._address, error) from None
        return answer.document()

    async def sleep(self, seconds: float) -> None:
        await anyio.sleep(seconds)


class BlockingServer(_OverHttps):
    """For a caller without an event loop. Its coroutines block the thread, and so end without ever being suspended."""

    async def ask(self, path: str, form: Form | None = None, secret: str = "", timeout: float = math.inf) -> Any:
        request = build_request(self._address, path, form, secret)
        timeout = min(timeout, self._timeout)
        client = httpx.Client(verify=self._context, timeout=timeout, trust_env=False, follow_redirects=False)
        try:
            with client, closing(client.send(request, stream=True)) as response:  # noqa: ASYNC212
                answer = Answer(self._address, response.status_code)
                for piece in response.iter_raw():
                    answer.add(piece)
        except _FAILURES as error:
            raise connection_failure(self._address, error) from None
        return answer.document()

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)  # noqa: ASYNC251
