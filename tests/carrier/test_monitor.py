"""Health, readiness and metrics."""

import re
import select
import socket
import sqlite3
from contextlib import ExitStack, closing

from ppia.wire import messages as m
from ppia.wire.address import parse_address
from tests.support import eventually, store_of
from tests.support.devices import Device
from tests.support.services import CHECKOUT, OWNERS_SITES, STRANGERS_SITES, get, metrics


def test_a_carrier_whose_store_fails_is_alive_but_not_ready_until_it_is_mended(own_carrier):
    def statuses():
        return [get(own_carrier.settings["monitor"], path)[0] for path in ("/healthz", "/readyz")]

    assert statuses() == [200, 200]
    with closing(sqlite3.connect(store_of(own_carrier), timeout=60)) as store:
        store.execute("ALTER TABLE settings RENAME TO lost")
        try:
            assert statuses() == [200, 503]
        finally:
            store.execute("ALTER TABLE lost RENAME TO settings")
    assert statuses() == [200, 200]


async def test_metrics_count_outcomes_and_name_nobody(own_carrier):
    own_carrier.configure({"lockout.attempts": 2, "lockout.first": "1h"})
    own_carrier.reload()
    eventually(lambda: metrics(own_carrier)["ppia_sessions_open",] == 0)
    before = metrics(own_carrier)
    device = await Device.enrol(own_carrier, OWNERS_SITES)
    async with device.challenged() as (channel, _):
        assert metrics(own_carrier)["ppia_sessions_open",] >= 1
        await channel.send(m.Error("chosen-by-the-device", device.user))
    for sample in (OWNERS_SITES, STRANGERS_SITES, STRANGERS_SITES, OWNERS_SITES):
        await device.authenticate(sample)

    outcomes = {"enrolled": 1, "device-error": 1, "accept": 1, "reject": 2, "locked": 1}
    expected = {("ppia_sessions_total", outcome): count for outcome, count in outcomes.items()}
    expected |= {("ppia_lockouts_total",): 1, ("ppia_authentication_seconds_count", "ristretto"): 4}
    eventually(lambda: metrics(own_carrier)["ppia_sessions_open",] == 0)
    after = metrics(own_carrier)
    assert {key: after.get(key, 0) - before.get(key, 0) for key in expected} == expected
    text = get(own_carrier.settings["monitor"], "/metrics")[1]
    assert device.user not in text and device.id not in text and "chosen" not in text
    assert before["ppia_sessions_total", "internal"] == 0


def test_the_reference_lists_every_metric(own_carrier):
    served = re.findall(r"# TYPE (ppia_\w+)", get(own_carrier.settings["monitor"], "/metrics")[1])
    listed = re.findall(r"`(ppia_\w+)", (CHECKOUT / "docs" / "reference.md").read_text())
    assert sorted(listed) == sorted(name for name in served if not name.endswith("_created"))


def test_a_crowd_on_the_applications_port_evicts_no_health_check(own_carrier):
    own_carrier.configure({"limits.unidentified": 2, "limits.greeting_seconds": 3600})
    own_carrier.reload()
    with ExitStack() as stack:

        def connect(port):
            return stack.enter_context(socket.create_connection(parse_address(own_carrier.settings[port]), 60))

        check = connect("monitor")
        get(own_carrier.settings["monitor"], "/healthz")  # the earlier connection has its place by now
        crowd = [connect("api") for _ in range(3)]
        assert select.select(crowd, [], [], 60)[0]
        check.sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
        assert check.recv(12) == b"HTTP/1.1 200"
