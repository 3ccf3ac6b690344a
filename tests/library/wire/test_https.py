"""The client of the carrier's api port, against a TLS server on loopback that gives whatever answer a test sets."""

import gzip
import socket
import ssl
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, HTTPServer

import anyio
import pytest

from ppia.errors import BadInput, Denied, ProtocolError, Unavailable
from ppia.wire.address import Address
from ppia.wire.https import MAX_ANSWER_BYTES, Answer, AsyncServer, BlockingServer, api_address, build_request
from ppia.wire.tls import load_identity
from ppia.wire.trust import client_context
from ppia_carrier.authority import Authority

AUTHORITY = Authority.create()
OK = b"HTTP/1.0 200 OK\r\n\r\n"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.paths.append(self.path)
        with suppress(OSError):  # The client may hang up first.
            self.wfile.write(self.server.answer)


@pytest.fixture(scope="module")
def server():
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    load_identity(context, *AUTHORITY.server_identity(["127.0.0.1"], time.time(), 600))
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.fixture(params=["blocking", "asyncio", "trio"])
def get(request):
    def get(url, ca=None, **options):
        if request.param == "blocking":
            return anyio.run(lambda: BlockingServer(url, ca, 60).ask("/keys", **options))
        return anyio.run(lambda: AsyncServer(url, ca, 60).ask("/keys", **options), backend=request.param)

    return get


@pytest.fixture
def ask(server, tmp_path, get):
    def ask(answer):
        server.answer = answer
        server.paths = []
        (tmp_path / "ca.pem").write_bytes(AUTHORITY.certificate_pem)
        return get(f"https://127.0.0.1:{server.server_port}", tmp_path / "ca.pem")

    return ask


def test_no_proxy_is_used(ask, sandbox, monkeypatch):
    monkeypatch.setenv("https_proxy", f"http://{sandbox.reserve_address()}")
    monkeypatch.delenv("no_proxy", raising=False)
    monkeypatch.delenv("NO_PROXY", raising=False)
    assert ask(OK + b'{"a": 1}') == {"a": 1}


@pytest.mark.parametrize("location", [b"/elsewhere", b"https://127.0.0.1:port/", b"https:elsewhere"])
def test_no_redirect_is_followed(ask, server, location):
    with pytest.raises(Unavailable):
        ask(b"HTTP/1.0 307 Moved\r\nLocation: " + location + b"\r\n\r\n")
    assert server.paths == ["/keys"]


def test_an_answer_is_not_unpacked(ask):
    with pytest.raises(ProtocolError, match="did not answer in JSON"):
        ask(b"HTTP/1.0 200 OK\r\nContent-Encoding: gzip\r\n\r\n" + gzip.compress(b"{}"))


def test_an_answer_has_a_limit(ask):
    assert ask(OK + b"{}".ljust(MAX_ANSWER_BYTES)) == {}
    with pytest.raises(ProtocolError, match="more than"):
        ask(OK + b"{}".ljust(MAX_ANSWER_BYTES + 1))


@pytest.mark.parametrize("answer", [b"", b"220 mail\r\n\r\n", b"HTTP/1.0 200 OK\r\nContent-Length: 9\r\n\r\n{}"])
def test_what_is_no_whole_answer_is_an_outage(ask, answer):
    with pytest.raises(Unavailable, match="cannot reach the carrier"):
        ask(answer)


def test_a_refused_connection_names_the_reason(sandbox, get):
    with pytest.raises(Unavailable, match=r"Connection refused|Connect call failed"):
        get(f"https://{sandbox.reserve_address()}")


def test_another_authoritys_certificate_is_named(server, get):
    with pytest.raises(Unavailable, match="not trusted"):
        get(f"https://127.0.0.1:{server.server_port}")


@pytest.mark.timeout(30)  # The server's own timeout is longer.
def test_a_frozen_carrier_is_given_up_after_the_shorter_timeout(get):
    with socket.create_server(("127.0.0.1", 0)) as frozen, pytest.raises(Unavailable, match="timed out"):
        get(f"https://127.0.0.1:{frozen.getsockname()[1]}", timeout=0.05)


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_cancelling_a_request_hangs_up(backend):
    async def cancel_after_the_hello():
        async with await anyio.create_tcp_listener(local_host="127.0.0.1") as frozen:
            port = frozen.extra(anyio.abc.SocketAttribute.local_port)
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(AsyncServer(f"https://127.0.0.1:{port}", None, 600).ask, "/keys")
                stream = await frozen.listeners[0].accept()
                await stream.receive()
                tasks.cancel_scope.cancel()
            async with stream:
                with anyio.fail_after(30), pytest.raises(anyio.EndOfStream):
                    await stream.receive()

    anyio.run(cancel_after_the_hello, backend=backend)


@pytest.mark.parametrize(
    ("status", "body", "kind", "code"),
    [
        (400, b'{"error": "invalid_request", "error_description": "no"}', BadInput, "bad-input"),
        (400, b'{"active": true}', ProtocolError, "malformed"),
        (404, b"{}", Unavailable, "unavailable"),
        (409, b'{"error": "nonce", "error_description": "no"}', Denied, "nonce"),
        (413, b"{}", BadInput, "too-large"),
        (429, b"{}", Unavailable, "busy"),
    ],
)
def test_each_refusal_has_its_error(ask, status, body, kind, code):
    with pytest.raises(kind) as raised:
        ask(b"HTTP/1.0 %d No\r\n\r\n" % status + body)
    assert raised.value.code == code


def test_a_form_is_posted_with_the_secret_and_its_repeated_fields():
    request = build_request(Address("::1", 7444), "/introspect", {"token": ["a b"], "stamp": ["x", "y"]}, "s3\n")
    assert (request.method, request.url) == ("POST", "https://[::1]:7444/introspect")
    assert request.headers["Authorization"] == "Bearer s3"
    assert request.content == b"token=a+b&stamp=x&stamp=y"


def test_a_status_is_judged_before_the_body():
    with pytest.raises(Unavailable, match="status 503"):
        Answer(Address("carrier.example", 7444), 503)


@pytest.mark.parametrize("url", ["https://999.1.1.1", "https://xn--a.example", "https://carrier.example/path"])
def test_a_url_that_cannot_be_asked_is_bad_input(url):
    with pytest.raises(BadInput, match="not the carrier's api port"):
        api_address(url)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_bundle_with_accents_in_its_comments_is_all_that_is_trusted(tmp_path, encoding, ending):
    authorities = [AUTHORITY, Authority.create()]
    bundle = "".join(f"# Főtanúsítvány\n{each.certificate_pem.decode()}" for each in authorities)
    (tmp_path / "ca.pem").write_text(bundle, encoding, newline=ending)
    trusted = client_context(tmp_path / "ca.pem").get_ca_certs(binary_form=True)
    assert set(trusted) == {each.certificate_der for each in authorities}


@pytest.mark.parametrize("text", ["", "\ufeff", "\n", "# Főtanúsítvány\n"])
def test_a_file_without_a_certificate_does_not_mean_the_systems_authorities(tmp_path, text):
    (tmp_path / "ca.pem").write_text(text, "utf-8")
    with pytest.raises(BadInput, match="no PEM certificate"):
        client_context(tmp_path / "ca.pem")
