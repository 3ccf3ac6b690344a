"""Reaching the carrier through the HTTP proxy that HTTPS_PROXY names.

The proxy is asked for a tunnel with CONNECT, and the device's TLS runs through it to the carrier. So the proxy learns
the carrier's address and the size and time of each session, and nothing of what is in it.

The variables have no standard. We follow what curl and Go agree on: the lower-case name wins, and NO_PROXY is a list of
domains, addresses and networks. Loopback is never proxied unless NO_PROXY has `<-loopback>`, which is Chromium's way to
ask for that.
"""

import base64
import ipaddress
import os
import re
import ssl
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

import trio

from ppia.errors import BadInput
from ppia.wire.address import Address, ip_address_of, is_loopback, parse_address

_DEFAULT_PORTS = {"http": 80, "https": 443}


class ProxyFailure(Exception):
    """Why there is no tunnel, as a phrase. It never quotes the proxy's answer or its password."""


class Proxy(NamedTuple):
    address: Address
    uses_tls: bool
    credentials: bytes | None  # USER:PASSWORD

    def __repr__(self) -> str:
        return f"the proxy {self.address}"


def _variable(environment: Mapping[str, str], name: str) -> str:
    return (environment.get(name.lower()) or environment.get(name) or "").strip()


def _covers(entry: str, target: Address) -> bool:
    """Whether one entry of NO_PROXY applies to `target`."""
    if with_port := re.fullmatch(r"(\[.*\]|[^:]*):([0-9]{1,5})", entry):
        if int(with_port[2]) != target.port:
            return False
        entry = with_port[1]
    if entry == "*":
        return True
    if ip := ip_address_of(target.host):
        with suppress(ValueError):
            return ip in ipaddress.ip_network(re.sub(r"[][]", "", entry), strict=False)
        return False
    return f".{target.host}".endswith("." + entry.lstrip("*").strip("."))


def _parse(url: str) -> Proxy:
    if not re.match(r"\w+://", url):
        url = f"http://{url}"
    scheme, _, rest = url.partition("://")
    scheme = scheme.lower()
    credentials, _, place = rest.rpartition("@")
    place = place.rstrip("/")
    if scheme in _DEFAULT_PORTS:
        with suppress(BadInput):
            address = parse_address(place if re.search(r":[0-9]+$", place) else f"{place}:{_DEFAULT_PORTS[scheme]}")
            if credentials and ":" not in credentials:
                credentials += ":"
            return Proxy(address, scheme == "https", unquote_to_bytes(os.fsencode(credentials)) or None)
    raise ProxyFailure("it is not of the form http://USER:PASSWORD@HOST:PORT, and SOCKS is not supported")


def proxy_for(target: Address, environment: Mapping[str, str] = os.environ) -> Proxy | None:
    """The proxy to use for `target`, or None to connect directly."""
    url = _variable(environment, "HTTPS_PROXY")
    exceptions = _variable(environment, "NO_PROXY").lower().replace(",", " ").split()
    if not url or any(_covers(entry, target) for entry in exceptions):
        return None
    # A proxy would take a name under .localhost for its own machine.
    is_local = is_loopback(target.host) or target.host.endswith(".localhost")
    if is_local and "<-loopback>" not in exceptions:
        return None
    return _parse(url)


async def _ask_for_tunnel(stream: trio.abc.Stream, proxy: Proxy, target: Address) -> None:
    import h11

    headers = [(b"Host", str(target).encode())]
    if proxy.credentials:
        headers.append((b"Proxy-Authorization", b"Basic " + base64.b64encode(proxy.credentials)))
    http = h11.Connection(h11.CLIENT)
    request = h11.Request(method="CONNECT", target=str(target), headers=headers)
    await stream.send_all(http.send(request) + (http.send(h11.EndOfMessage()) or b""))
    try:
        while not isinstance(answer := http.next_event(), h11.Response):
            if answer is h11.NEED_DATA:
                http.receive_data(bytes(await stream.receive_some()))
    except h11.RemoteProtocolError:
        raise ProxyFailure("it did not answer in HTTP") from None
    if answer.status_code == 407:
        raise ProxyFailure("HTTP 407: it wants a user and password that it accepts, by Basic authentication")
    if answer.status_code == 403:
        raise ProxyFailure(f"HTTP 403: it must allow CONNECT to port {target.port}")
    if not 200 <= answer.status_code < 300:
        raise ProxyFailure(f"HTTP {answer.status_code}")
    if http.trailing_data[0]:  # In TLS the client speaks first, so this cannot be from the carrier.
        raise ProxyFailure("it sent a page instead of opening a tunnel")


async def open_tunnel(proxy: Proxy, target: Address) -> trio.abc.Stream:
    """A stream to `target`. Raises OSError if the proxy is out of reach, and ProxyFailure if it gives no tunnel."""
    stream: trio.abc.Stream = await trio.open_tcp_stream(*proxy.address)
    try:
        if proxy.uses_tls:
            context = await trio.to_thread.run_sync(ssl.create_default_context)
            stream = trio.SSLStream(stream, context, server_hostname=proxy.address.host, https_compatible=True)
        await _ask_for_tunnel(stream, proxy, target)
    except BaseException as error:
        await trio.aclose_forcefully(stream)
        if isinstance(error, trio.BrokenResourceError):
            untrusted = isinstance(error.__cause__, ssl.SSLCertVerificationError)
            raise ProxyFailure("its certificate is not trusted" if untrusted else "it broke the connection") from None
        raise
    return stream
