"""The API port's HTTP, byte by byte."""

import json
import socket
import ssl

import pytest

from ppia.service.http import MAX_HEAD_BYTES
from ppia.wire.address import parse_address
from ppia_carrier.web import MAX_BODY_BYTES
from tests.support.verdicts import ca_path

KEYS = "/.well-known/jwks.json"


@pytest.fixture
def send(carrier):
    address = parse_address(carrier.settings["api"])
    context = ssl.create_default_context(cafile=ca_path(carrier))

    def send(request):
        """The status, and the body."""
        with context.wrap_socket(socket.create_connection(address, 60), server_hostname=address.host) as connection:
            connection.sendall(request.encode())
            with connection.makefile("rb") as answer:
                head, _, body = answer.read().partition(b"\r\n\r\n")
        return int(head.split()[1]), body

    return send


def head(method, path, *headers):
    return "\r\n".join([f"{method} {path} HTTP/1.1", "Host: carrier", *headers, "", ""])


@pytest.mark.parametrize(("size", "status"), [(MAX_HEAD_BYTES, 200), (MAX_HEAD_BYTES + 1, 431)])
def test_the_limit_on_the_head(send, size, status):
    padding = "x" * (size - len(head("GET", KEYS, "Padding: ")))
    assert send(head("GET", KEYS, f"Padding: {padding}"))[0] == status


@pytest.mark.parametrize(("size", "status"), [(MAX_BODY_BYTES, 401), (MAX_BODY_BYTES + 1, 413)])
def test_the_limit_on_the_body(send, size, status):
    assert send(head("POST", "/introspect", f"Content-Length: {size}") + "x" * size)[0] == status
    chunks = f"1\r\nx\r\n{size - 1:x}\r\n{'x' * (size - 1)}\r\n0\r\n\r\n"
    assert send(head("POST", "/introspect", "Transfer-Encoding: chunked") + chunks)[0] == status


@pytest.mark.parametrize(
    ("request_text", "status"),
    [(head("GET", "/metrics"), 404), (head("GET", "/introspect"), 405), (head("PUT", KEYS), 405), ("?\r\n\r\n", 400)],
)
def test_a_wrong_request_costs_only_itself(send, request_text, status):
    assert send(request_text)[0] == status
    assert send(head("HEAD", KEYS)) == (200, b"")


def test_the_key_set_holds_nothing_private(send):
    keys = json.loads(send(head("GET", KEYS))[1])["keys"]
    assert {frozenset(key) for key in keys} == {frozenset({"kty", "crv", "x", "kid", "alg", "use"})}
