"""Network addresses as configs and invitations write them: host:port, with an IPv6 address in brackets."""

import ipaddress
import re
from typing import NamedTuple

from ppia.errors import BadInput

_LABEL = r"[A-Za-z0-9_][A-Za-z0-9_-]{0,62}"
_ADDRESS = re.compile(rf"(?:\[([0-9A-Fa-f:.]{{2,45}})\]|({_LABEL}(?:\.{_LABEL}){{0,15}})\.?):([0-9]{{1,5}})")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def ip_address_of(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    """The IP address that `host` spells, or None for a name. ::ffff:10.0.0.1 is the IPv4 address inside it."""
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return None
    if isinstance(address, ipaddress.IPv6Address) and address.ipv4_mapped:
        return address.ipv4_mapped
    return address


def is_loopback(host: str) -> bool:
    """Whether traffic to or from `host` is sure to stay on this machine. Give it in lower case, without brackets.

    0.0.0.0 does not count, since a server that listens there is open to the network. Nor does a name under .localhost,
    which the system's resolver may look up in DNS.
    """
    address = ip_address_of(host)
    if address is None:
        return host == "localhost"
    return address.is_loopback


def _is_ipv6(host: str) -> bool:
    try:
        ipaddress.IPv6Address(host)
    except ValueError:
        return False
    return True


def parse_address(text: str) -> Address:
    found = _ADDRESS.fullmatch(text.strip())
    if not found or not 0 < int(found[3]) < 65536 or (found[1] and not _is_ipv6(found[1])):
        raise BadInput(
            f"'{text:.100}' is not an address; write host:port, such as carrier.example.org:7443 or [::1]:7443"
        )
    return Address((found[1] or found[2]).lower(), int(found[3]))
