"""Reaching a real carrier past proxies and sign-in pages, all of which the tests start on loopback."""

import base64
import shutil
import socket
import socketserver
import ssl
import subprocess
import threading
from contextlib import contextmanager, suppress

import pytest
import trio

from ppia.device import connection
from ppia.device.connection import open_tls
from ppia.device.proxy import proxy_for
from ppia.errors import Unavailable
from ppia.wire import tls
from ppia.wire.address import Address, parse_address
from ppia.wire.invitation import decode_invitation
from tests.support import OWNER, PROFILE, eventually, invite

PAGE = b"HTTP/1.1 200 OK\r\nContent-Type: text/html\r\n\r\n<h1>Welcome to the Invented Hotel</h1>"


@pytest.fixture(scope="module")
def context(carrier):
    return tls.protocol_context(decode_invitation(invite(carrier)).authority, server=False)


@contextmanager
def serving(handle):
    """The address of a server that gives each connection to `handle`."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            self.request.settimeout(30)
            with suppress(OSError):
                handle(self.request)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield Address(*server.server_address)
        finally:
            server.shutdown()


def answering(reply, heard=None):
    """With `reply` as None, it stays silent until the client leaves."""

    def handle(client):
        request = client.recv(2**16)
        if heard is not None:
            heard.append(request)
        client.recv(1) if reply is None else client.sendall(reply)

    return serving(handle)


def failure(address, context):
    with pytest.raises(Unavailable) as raised:
        trio.run(open_tls, parse_address(str(address)), context)
    return raised.value


def reaches(address, context):
    async def attempt():
        await trio.aclose_forcefully(await open_tls(parse_address(address), context))
        return True

    return trio.run(attempt)


@pytest.fixture
def use_proxy(monkeypatch):
    def use_proxy(url):
        monkeypatch.setenv("HTTPS_PROXY", url)
        monkeypatch.setenv("NO_PROXY", "<-loopback>")

    return use_proxy


@pytest.fixture
def hotel_tls(tmp_path):
    """A server's context with a self-signed certificate for 127.0.0.1, and that certificate's file."""
    options = "-x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=hotel -keyout key -out certificate"
    command = ["openssl", "req", *options.split(), "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "certificate", tmp_path / "key")
    return context, tmp_path / "certificate"


def test_a_sign_in_page_with_its_own_certificate_points_to_the_network_first(context, hotel_tls):
    with serving(lambda client: hotel_tls[0].wrap_socket(client, server_side=True).close()) as hotel:
        error = failure(hotel, context)
    assert error.code == "wrong-certificate"
    assert str(error).index("check the network first") < str(error).index("enrol")


@pytest.mark.parametrize(("reply", "code"), [(PAGE, "tls"), (b"", "disconnected"), (None, "timeout")], ids=str)
def test_so_does_one_that_speaks_http_hangs_up_or_stalls(context, monkeypatch, reply, code):
    monkeypatch.setattr(connection, "CONNECT_SECONDS", 0.3 if reply is None else 30)
    with answering(reply) as hotel:
        error = failure(hotel, context)
    assert (error.code, "check the network first" in str(error), "enrol" in str(error)) == (code, True, False)


def test_a_hang_up_reads_the_same_with_the_tls_options_of_debian_12s_python():
    context = ssl.create_default_context()
    context.options |= ssl.OP_IGNORE_UNEXPECTED_EOF
    with answering(b"") as hotel:
        assert failure(hotel, context).code == "disconnected"


@pytest.mark.parametrize("host", ["other.example", "192.0.2.1"])
def test_the_carriers_own_certificate_is_refused_under_another_name(carrier, context, monkeypatch, host):
    real, open_tcp_stream = parse_address(carrier.settings["address"]), trio.open_tcp_stream
    monkeypatch.setattr(trio, "open_tcp_stream", lambda host, port: open_tcp_stream(*real))  # Every name leads there.
    assert reaches(str(real), context)
    error = failure(Address(host, real.port), context)
    assert (error.code, "mismatch" in str(error), "carrier's names" in str(error)) == ("wrong-certificate", True, True)


@contextmanager
def tinyproxy(sandbox, carrier):
    if not shutil.which("tinyproxy"):
        pytest.skip("tinyproxy is not installed")
    address, config, log = sandbox.reserve_address(), sandbox.folder / "proxy.conf", sandbox.folder / "proxy.log"
    carrier_port = parse_address(carrier.settings["address"]).port
    config.write_text(
        f"Listen 127.0.0.1\nPort {parse_address(address).port}\nBasicAuth ana hunter2\nConnectPort {carrier_port}\n"
        f'LogFile "{log}"\nLogLevel Info\n'
    )
    with subprocess.Popen(["tinyproxy", "-d", "-c", config]) as process:
        try:
            eventually(lambda: log.exists() and "Accepting connections" in log.read_text())
            yield address, lambda: log.read_text().count("Established connection")
        finally:
            process.kill()


def test_an_agent_enrols_and_passes_through_a_real_proxy(sandbox, carrier, context, monkeypatch):
    with tinyproxy(sandbox, carrier) as (proxy, tunnels):
        monkeypatch.setenv("HTTPS_PROXY", f"http://ana:hunter2@{proxy}/")
        assert reaches(carrier.settings["address"], context)
        assert tunnels() == 0
        agent = sandbox.agent(environment={"NO_PROXY": "<-loopback>"})
        agent.client.enroll(invite(carrier), PROFILE)
        before = tunnels()
        assert agent.client.authenticate(OWNER).accepted
        assert 0 < before < tunnels()
    assert "hunter2" not in agent.log


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        (b"HTTP/1.1 407 hunter2\r\n\r\n", "wants a user and password"),
        (b"HTTP/1.0 403 Forbidden\r\n\r\n", "must allow CONNECT to port"),
        (b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 502 Bad Gateway\r\n\r\n", "HTTP 502"),
        (PAGE, "a page instead"),
        (b"SSH-2.0-invented\r\n\r\n", "did not answer in HTTP"),
        (b"", "did not answer in HTTP"),
        (None, "no answer in time"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_proxys_failure_names_it_without_its_password(sandbox, context, use_proxy, monkeypatch, reply, words):
    monkeypatch.setattr(connection, "CONNECT_SECONDS", 1.5 if reply is None else 30)
    target, heard = sandbox.reserve_address(), []
    with answering(reply, heard) as proxy:
        use_proxy(f"CORP%5Cana:hunter2%40/@{proxy}")
        error = failure(target, context)
    assert (error.code, f"the proxy {proxy}" in str(error), words in str(error)) == ("carrier-down", True, True)
    assert "hunter2" not in str(error)
    assert heard[0].startswith(f"CONNECT {target} HTTP/1.1\r\n".encode())
    assert b"Basic " + base64.b64encode(b"CORP\\ana:hunter2@/") in heard[0]


@pytest.mark.parametrize("url", ["http://ana:hunter2@{}", "socks5://ana:hunter2@{}", "http://ana:hunter2"])
def test_a_useless_proxy_does_not_hide_a_carrier_in_direct_reach(sandbox, carrier, context, use_proxy, url):
    use_proxy(url.format(sandbox.reserve_address()))
    assert reaches(carrier.settings["address"], context)
    message = str(failure(sandbox.reserve_address(), context))
    assert ("HTTPS_PROXY" in message, "hunter2" in message) == (True, False)


def test_a_proxy_may_itself_speak_tls_if_the_system_trusts_it(sandbox, context, use_proxy, monkeypatch, hotel_tls):
    def handle(client: socket.socket):
        with hotel_tls[0].wrap_socket(client, server_side=True) as inner:
            for reply in (b"HTTP/1.1 200 OK\r\n\r\n", PAGE):
                inner.recv(2**16)
                inner.sendall(reply)

    with serving(handle) as proxy:
        use_proxy(f"https://{proxy}")
        assert "not trusted" in str(failure(sandbox.reserve_address(), context))
        monkeypatch.setenv("SSL_CERT_FILE", str(hotel_tls[1]))
        assert f"(through the proxy {proxy}) failed (WRONG_VERSION" in str(failure(sandbox.reserve_address(), context))


@pytest.mark.parametrize(
    ("host", "no_proxy", "proxied"),
    [
        ("id.corp.example", "", True),
        *(("id.corp.example", entry, False) for entry in ("*", "a, CORP.example", ".corp.example", "*.corp.example")),
        *(("id.corp.example", entry, False) for entry in ("a id.corp.example.", "corp.example:7443")),
        *(("id.corp.example", entry, True) for entry in ("orp.example", "corp.example:443", "10.0.0.0/8", ",.")),
        *(("10.1.2.3", entry, False) for entry in ("10.0.0.0/8", "10.1.2.3:7443")),
        *(("10.1.2.3", entry, True) for entry in ("10.2.0.0/16", "2.3", "::/0")),
        *(("2001:db8::1", entry, False) for entry in ("2001:db8:0::1", "[2001:db8::1]:7443", "2001:db8::/32")),
        *((host, "", False) for host in ("localhost", "a.localhost", "127.0.0.2", "::1", "::ffff:127.0.0.1")),
        ("localhost", "<-loopback>", True),
    ],
)
def test_no_proxy_and_loopback_are_honoured(host, no_proxy, proxied):
    assert bool(proxy_for(Address(host, 7443), {"HTTPS_PROXY": "proxy.example", "no_proxy": no_proxy})) == proxied


def test_the_lower_case_variable_wins():
    environment = {"https_proxy": "HTTP://lower.example", "HTTPS_PROXY": "http://upper.example:3128"}
    assert proxy_for(Address("id.example", 7443), environment).address == ("lower.example", 80)
