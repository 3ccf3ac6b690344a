"""Wi-Fi access points in range, from NetworkManager's own scans."""

from collections import Counter
from typing import Literal

from ppia.errors import printable
from ppia_agent.sources.base import Seen, SourceFault, skipped
from ppia_agent.sources.bus import BusSource, Client, Properties, Service, hardware_address

_NAME = "org.freedesktop.NetworkManager"


def _network_name(ssid: object) -> str | None:
    """A name is any 32 bytes, chosen by a stranger. A hidden network's is empty or all zeros."""
    if not isinstance(ssid, bytes):
        return None
    return printable(ssid.rstrip(b"\0").decode(errors="backslashreplace"))


def _strength(point: Properties) -> int:
    strength = point.get("Strength")
    return strength if isinstance(strength, int) else 0


class Wifi(BusSource, frozen=True, kw_only=True, tag="wifi"):
    use: Literal["address", "name"] = "address"
    connected_only: bool = False

    def service(self) -> Service:
        return Service("NetworkManager", _NAME, "/org/freedesktop")

    def ask(self, client: Client) -> Seen:
        adapters = [adapter for _, adapter in client.objects(f"{_NAME}.Device.Wireless")]
        if not adapters:
            raise SourceFault("NetworkManager has no Wi-Fi adapter; attach one, or remove this source")
        joined = [adapter.get("ActiveAccessPoint") for adapter in adapters]
        points = [
            point for path, point in client.objects(f"{_NAME}.AccessPoint") if path in joined or not self.connected_only
        ]
        values = [self._value(point) for point in sorted(points, key=_strength, reverse=True)]
        counts = Counter({value: 1 for value in values if value})
        return Seen(counts, "NetworkManager" + skipped(values.count(None), "unreadable access points"))

    def _value(self, point: Properties) -> str | None:
        return _network_name(point.get("Ssid")) if self.use == "name" else hardware_address(point.get("HwAddress"))
