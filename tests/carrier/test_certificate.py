"""The server's certificate renews itself."""

import socket
import ssl
from contextlib import suppress
from types import SimpleNamespace

import pytest

from ppia.wire.address import parse_address
from ppia_carrier import authority
from ppia_carrier.authority import Authority
from tests.support import eventually
from tests.support.devices import Device
from tests.support.services import OWNERS_SITES, accepted

DAY = 86400


def serial_number(carrier, port, name="127.0.0.1"):
    """Verified against the carrier's CA, so an expired certificate raises."""
    context = ssl.create_default_context(cafile=carrier.folder / "keys" / "ca.pem")
    tcp = socket.create_connection(parse_address(carrier.settings[port]))
    with context.wrap_socket(tcp, server_hostname=name) as tls:
        return tls.getpeercert()["serialNumber"]


async def test_both_ports_get_a_new_certificate_without_a_restart_or_a_signal(own_carrier):
    device = await Device.enrol(own_carrier, OWNERS_SITES)
    own_carrier.configure({"certificate_lifetime": "6s"})
    own_carrier.reload()
    first = serial_number(own_carrier, "listen")

    def renewed():
        with suppress(ssl.SSLCertVerificationError):  # on a busy machine, the old one can expire within a handshake
            return serial_number(own_carrier, "listen") != first

    eventually(renewed)
    assert serial_number(own_carrier, "api") != first
    assert await accepted(device)


def test_a_reload_puts_a_new_name_in_the_certificate(own_carrier):
    with pytest.raises(ssl.SSLCertVerificationError, match="mismatch"):
        serial_number(own_carrier, "api", "carrier.example")
    own_carrier.configure({"names": ["carrier.example"]})
    own_carrier.reload()
    assert serial_number(own_carrier, "api", "carrier.example")


@pytest.mark.parametrize(("days", "renewed"), [(19.9, False), (20.1, True), (400, True), (-1, True)])
def test_it_is_renewed_with_a_third_of_its_life_left_and_when_the_clock_goes_back(monkeypatch, days, renewed):
    now = 2e9
    monkeypatch.setattr(authority, "time", SimpleNamespace(time=lambda: now))
    tls = authority.ServerTls(Authority.create(), SimpleNamespace(names=["localhost"], certificate_seconds=30 * DAY))
    before = tls.current()
    now += days * DAY
    assert (tls.current() is not before) == renewed
