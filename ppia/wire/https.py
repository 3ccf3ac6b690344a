"""JSON requests to the carrier's HTTPS port. No proxy or redirect is followed, so a secret goes nowhere else.

`build_request`, `Answer` and `connection_failure` do no I/O, and `JsonServer` does nothing else. httpx is slow to
import, so import this module only where a request is about to be made.
"""

import json
import re
import ssl
from collections.abc import Mapping, Sequence
from contextlib import closing
from http import HTTPStatus
from pathlib import Path
from typing import Any

import httpx

from ppia.errors import BadInput, ProtocolError, Unavailable, os_reason
from ppia.wire.address import Address, parse_address
from ppia.wire.trust import client_context, system_cause

MAX_ANSWER_BYTES = 2**20
_URL = re.compile(r"https://([^/]+?)(:[0-9]+)?(?:/|/\.well-known/jwks\.json)?", re.IGNORECASE)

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
    return httpx.Request("POST", url, headers=headers, data=form)


class Answer:
    """Reads the carrier's answer, piece by piece. Each step raises as soon as the answer is known to be of no use."""

    def __init__(self, address: Address, status: int) -> None:
        if status == HTTPStatus.UNAUTHORIZED:
            raise BadInput("the carrier does not know that secret; get one with 'ppia-carrier app add'", "secret")
        if status != HTTPStatus.OK:
            raise Unavailable(f"{address} answered with HTTP status {status}; see the carrier's log")
        self._address = address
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
            return json.loads(self._body)
        except (ValueError, RecursionError):
            raise ProtocolError(f"{self._address} did not answer in JSON; name the carrier's api port") from None


def connection_failure(address: Address, error: Exception) -> Unavailable:
    """What to tell the caller when httpx has raised `error`."""
    cause = system_cause(error)
    if isinstance(cause, ssl.SSLCertVerificationError):
        return Unavailable(
            f"the certificate of {address} is not trusted ({cause.verify_message}); name the carrier's "
            "ca.pem, and check the host name and this machine's clock",
            "certificate",
        )
    if isinstance(error, httpx.TimeoutException):
        reason = "timed out"
    elif cause is not None:
        reason = os_reason(cause)
    else:
        reason = "it gave no whole answer in HTTP"
    return Unavailable(
        f"cannot reach the carrier at {address} ({reason}); check that it runs, and that this is its api port",
        "carrier-down",
    )


class JsonServer:
    """The carrier's api port, for a caller that may block. Each request has a connection of its own."""

    def __init__(self, url: str, ca: Path | None, timeout: float) -> None:
        self._address = api_address(url)
        self._context = client_context(ca)
        self._timeout = timeout

    def ask(self, path: str, form: Form | None = None, secret: str = "") -> Any:
        """The JSON that answers a GET, or with `form`, a POST by the application that holds `secret`."""
        request = build_request(self._address, path, form, secret)
        client = httpx.Client(verify=self._context, timeout=self._timeout, trust_env=False, follow_redirects=False)
        try:
            with client, closing(client.send(request, stream=True)) as response:
                answer = Answer(self._address, response.status_code)
                for piece in response.iter_raw():
                    answer.add(piece)
        except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
            # The last two come of a redirect whose Location is no URL. httpx reads it, though it does not follow it.
            raise connection_failure(self._address, error) from None
        return answer.document()
