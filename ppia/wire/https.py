"""JSON requests to the carrier's HTTPS port. No proxy or redirect is followed, so a secret goes nowhere else."""

import http.client
import json
import re
import ssl
from collections.abc import Mapping, Sequence
from contextlib import closing
from http import HTTPStatus
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from ppia.errors import BadInput, ProtocolError, Unavailable, os_reason
from ppia.inputs.text import read_text
from ppia.wire.address import Address, parse_address

MAX_ANSWER_BYTES = 2**20
_URL = re.compile(r"https://([^/]+?)(:[0-9]+)?(?:/|/\.well-known/jwks\.json)?", re.IGNORECASE)


def _address(url: str) -> Address:
    if not (found := _URL.fullmatch(url.strip())):
        raise BadInput(f"'{url:.100}' is not the carrier's api port; write it like https://carrier.example.org:7444")
    return parse_address(found[1] + (found[2] or ":443"))


def _trusting(ca: Path | None) -> ssl.SSLContext:
    if ca is None:
        return ssl.create_default_context()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # the default context would take an empty file for "any CA"
    try:
        context.load_verify_locations(cadata=read_text(ca))
    except (ssl.SSLError, TypeError, ValueError):
        raise BadInput(f"{ca} holds no PEM certificate; copy ca.pem from the carrier's key folder") from None
    return context


def _form_headers(secret: str) -> dict[str, str]:
    if not re.fullmatch(r"[!-~]{1,255}", secret.strip()):
        raise BadInput("that is not an application's secret; give the line that 'ppia-carrier app add' printed")
    return {"Authorization": f"Bearer {secret.strip()}", "Content-Type": "application/x-www-form-urlencoded"}


class JsonServer:
    def __init__(self, url: str, ca: Path | None, timeout: float) -> None:
        self._address = _address(url)
        self._context = _trusting(ca)
        self._timeout = timeout

    def _exchange(self, path: str, body: str | None, headers: Mapping[str, str]) -> tuple[int, bytes]:
        connection = http.client.HTTPSConnection(*self._address, timeout=self._timeout, context=self._context)
        try:
            with closing(connection):
                connection.request("GET" if body is None else "POST", path, body, headers)
                with connection.getresponse() as response:
                    return response.status, response.read(MAX_ANSWER_BYTES)
        except ssl.SSLCertVerificationError as error:
            raise Unavailable(
                f"the certificate of {self._address} is not trusted ({error.verify_message}); name the carrier's "
                "ca.pem, and check the host name and this machine's clock",
                "certificate",
            ) from None
        except (OSError, http.client.HTTPException) as error:
            reason = os_reason(error) if isinstance(error, OSError) else "it does not speak HTTP"
            raise Unavailable(
                f"cannot reach the carrier at {self._address} ({reason}); check that it runs, and that this is its "
                "api port",
                "carrier-down",
            ) from None

    def ask(self, path: str, form: Mapping[str, Sequence[str]] | None = None, secret: str = "") -> Any:
        """GET, or with `form`, POST as the application that holds `secret`."""
        request = (None, {}) if form is None else (urlencode(form, doseq=True), _form_headers(secret))
        status, body = self._exchange(path, *request)
        if status == HTTPStatus.UNAUTHORIZED:
            raise BadInput("the carrier does not know that secret; get one with 'ppia-carrier app add'", "secret")
        if status != HTTPStatus.OK:
            raise Unavailable(f"{self._address} answered with HTTP status {status}; see the carrier's log")
        try:
            return json.loads(body)
        except (ValueError, RecursionError):
            raise ProtocolError(f"{self._address} did not answer in JSON; name the carrier's api port") from None
