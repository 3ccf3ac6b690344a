"""The watch's own checks: they get no signed verdict, and share a connection."""

from contextlib import aclosing

import psutil
import pytest
import trio
from msgspec.structs import replace

from ppia.device.kept import KeptConnection
from ppia.errors import Denied
from ppia.wire import messages as m
from ppia.wire.frames import encode_frame
from tests.support import OWNER, SITES_POLICY, STRANGER, operate, sites, start_carrier, until
from tests.support.devices import BEGIN, Device

ASKED_BY_A_PROGRAM = m.Begin("ppia:watch", "nonce")
CHECK = replace(ASKED_BY_A_PROGRAM, stands_alone=True)


@pytest.fixture
async def kept():
    async with aclosing(KeptConnection()) as kept:
        yield kept


def connections(carrier):
    """The devices' ends of those that the carrier has open."""
    port = int(carrier.settings["address"].rpartition(":")[2])
    return {each.raddr for each in psutil.Process(carrier.pid).net_connections() if each.laddr.port == port} - {()}


async def passes(device, kept, sample=OWNER):
    return isinstance(await device.authenticate(sample, CHECK, kept=kept), m.Accept)


async def test_only_the_watch_goes_without_a_verdict_and_its_answers_have_one_size(carrier):
    device = await Device.enrol(carrier)
    accept, reject = await device.authenticate(OWNER, CHECK), await device.authenticate(STRANGER, CHECK)
    assert (accept, type(reject)) == (m.Accept("0"), m.Reject)
    assert len(encode_frame(m.to_document(accept))) == len(encode_frame(m.to_document(reject)))
    for begin in (ASKED_BY_A_PROGRAM, replace(BEGIN, stands_alone=True)):
        assert (await device.authenticate(OWNER, begin)).token.count(".") == 2


async def test_checks_share_a_connection_on_which_a_revocation_holds_at_once(carrier, kept):
    device = await Device.enrol(carrier)
    await until(lambda: not connections(carrier))
    assert await passes(device, kept)
    [first] = connections(carrier)
    assert [await passes(device, kept, STRANGER), await passes(device, kept)] == [False, True]
    assert connections(carrier) == {first}
    operate(carrier, "revoke", device.id)
    with pytest.raises(Denied, match="revoked"):
        await passes(device, kept)
    assert [row["decision"] for row in device.attempts()] == ["accept", "reject", "accept", "revoked"]


async def test_kept_connections_are_bounded_and_a_closed_one_costs_no_check(sandbox, kept):
    carrier = start_carrier(sandbox, SITES_POLICY, {"limits.kept_connections": 2})
    devices = [await Device.enrol(carrier, sites(OWNER)) for _ in range(3)]
    async with aclosing(KeptConnection()) as second, aclosing(KeptConnection()) as third:
        for keeper in (second, kept):
            assert await passes(devices[0], keeper, sites(OWNER))
        await until(lambda: len(connections(carrier)) == 1)  # one for each device
        for device, keeper in zip(devices[1:], (second, third), strict=True):
            assert await passes(device, keeper, sites(OWNER))
        await until(lambda: len(connections(carrier)) == 2)
        with trio.fail_after(30):  # A stop does not wait for them.
            assert await trio.to_thread.run_sync(carrier.stop) == 0
    carrier.configure({"limits.kept_seconds": 0.2})
    carrier.start()
    assert await passes(devices[0], kept, sites(OWNER))
    await until(lambda: not connections(carrier))
    assert len(devices[0].attempts()) == 3


async def test_a_kept_connection_that_has_gone_silent_is_replaced(carrier, kept, monkeypatch):
    async def swallow(data):
        """As a router does that has forgotten the connection."""

    monkeypatch.setattr("ppia.device.authentication._KEPT_TIMEOUT_SECONDS", 0.1)
    device = await Device.enrol(carrier)
    assert await passes(device, kept)
    route = device.credentials.identity.address, device.credentials.identity.key_fingerprint
    stream = await kept.take(route)
    stream.send_all = swallow
    await kept.keep(route, stream)
    assert await passes(device, kept)
    assert len(device.attempts()) == 2
