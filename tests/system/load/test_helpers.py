"""One carrier in several processes. Held sessions keep the first one busy, so that new connections go to its helper."""

import os
import signal
import urllib.request
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, suppress

import jwt
import psutil
import pytest
import trio
from prometheus_client.parser import text_string_to_metric_families

from ppia.device.kept import KeptConnection
from ppia.errors import Denied, Unavailable
from ppia.wire import messages as m
from tests.support import (
    OWNER,
    SITES_POLICY,
    STRANGER,
    operate,
    prepare_carrier,
    run_first,
    sites,
    start_carrier,
    until,
)
from tests.support.devices import Device

HELD = 9
CHECK = m.Begin("ppia:watch", "nonce", stands_alone=True)


def metric(carrier, name, **labels):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{carrier.settings['monitor']}/metrics", timeout=30) as response:
        families = text_string_to_metric_families(response.read().decode())
    return sum(s.value for family in families for s in family.samples if (s.name, s.labels) == (name, labels))


def helpers(carrier):
    found = []
    for child in psutil.Process(carrier.pid).children():
        with suppress(psutil.Error):
            found += [child] * ("ppia_carrier.helpers" in child.cmdline())
    return found


def connections_of(carrier, process):
    port = int(carrier.settings["address"].rpartition(":")[2])
    return sum(each.laddr.port == port for each in process.net_connections())


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def two_core_carrier(sandbox, **settings):
    return start_carrier(sandbox, SITES_POLICY, {"workers": 2, "limits.sessions_per_device": HELD, **settings})


def impatient_carrier(sandbox, **seconds):
    """One whose keeper has these times in place of its own, which are too long for a test."""
    carrier = prepare_carrier(sandbox, SITES_POLICY, {"workers": 2, "limits.sessions_per_device": HELD})
    run_first(carrier, f"from ppia_carrier.helpers import keeper; vars(keeper).update({seconds})")
    carrier.start()
    return carrier


@asynccontextmanager
async def crowded(carrier):
    """Gives a device that holds all the sessions that it may, and the helper that they cause."""
    crowd = await Device.enrol(carrier, sites(OWNER))
    async with AsyncExitStack() as held:
        for _ in range(HELD):
            await held.enter_async_context(crowd.challenged())
        await until(lambda: metric(carrier, "ppia_serving_processes") == 2)
        [helper] = helpers(carrier)
        yield crowd, helper


@pytest.mark.parametrize("store", ["sqlite", "postgresql"])
async def test_a_helper_serves_whole_sessions_under_the_carriers_limits_and_metrics(sandbox, request, store):
    url = {"store": request.getfixturevalue("postgres").new_database()} if store == "postgresql" else {}
    carrier = two_core_carrier(sandbox, **url)
    assert not helpers(carrier)
    async with crowded(carrier) as (crowd, helper), aclosing(KeptConnection()) as kept:
        device = await Device.enrol(carrier, sites(OWNER))
        assert isinstance(await device.authenticate(sites(OWNER)), m.Accept)
        for sample, answer in ((STRANGER, m.Reject), (OWNER, m.Accept)):
            assert isinstance(await device.authenticate(sites(sample), CHECK, kept=kept), answer)
        await until(lambda: metric(carrier, "ppia_kept_connections") == connections_of(carrier, helper) == 1)
        with pytest.raises(Unavailable, match=f"already has {HELD} sessions"):
            async with crowd.challenged():
                pass
        operate(carrier, "revoke", device.id)
        with pytest.raises(Denied, match="revoked"):
            await device.authenticate(sites(OWNER), CHECK, kept=kept)
        counts = {"enrolled": 2, "accept": 2, "reject": 1, "busy": 1, "revoked": 1}
        await until(lambda: {key: metric(carrier, "ppia_sessions_total", outcome=key) for key in counts} == counts)
        assert metric(carrier, "ppia_authentication_seconds_count", suite="ristretto") == 3
        assert metric(carrier, "ppia_sessions_open") == HELD


async def test_a_killed_helper_takes_only_its_own_sessions_and_holds_no_place(sandbox):
    carrier = two_core_carrier(sandbox)
    device = await Device.enrol(carrier, sites(OWNER))
    async with crowded(carrier) as (_, helper):
        with pytest.raises(Unavailable, match="lost"):
            async with device.challenged() as (channel, _):
                helper.kill()
                await channel.receive()
        await until(lambda: metric(carrier, "ppia_serving_processes") == 1)
        assert metric(carrier, "ppia_sessions_open") == HELD
        assert isinstance(await device.authenticate(sites(OWNER)), m.Accept)
    assert [row["decision"] for row in device.attempts()] == ["accept"]
    assert "a helper failed" in carrier.log


async def test_a_helper_that_hangs_gets_no_connections_and_is_killed(sandbox):
    carrier = impatient_carrier(sandbox, _LATE_SECONDS=1.5, _STUCK_SECONDS=6)
    device = await Device.enrol(carrier, sites(OWNER))
    async with crowded(carrier) as (_, helper):
        helper.suspend()
        await trio.sleep(1.6)
        assert isinstance(await device.authenticate(sites(OWNER)), m.Accept)
        await until(lambda: has_ended(helper) and "it stopped answering" in carrier.log)


async def test_a_helper_without_work_ends(sandbox):
    carrier = impatient_carrier(sandbox, _UNUSED_SECONDS=4)
    device = await Device.enrol(carrier, sites(OWNER))
    async with crowded(carrier) as (_, helper):
        await until(lambda: has_ended(helper))
    assert isinstance(await device.authenticate(sites(OWNER)), m.Accept)
    assert "failed" not in carrier.log


async def test_a_reload_holds_at_once_and_the_old_helper_finishes_its_session(sandbox):
    carrier = two_core_carrier(sandbox)
    device = await Device.enrol(carrier, sites(OWNER))
    async with crowded(carrier) as (_, helper), device.challenged() as (channel, challenge):
        assert connections_of(carrier, helper) == 1
        carrier.configure({"issuer": "the new name"})
        carrier.reload()
        token = (await device.authenticate(sites(OWNER))).token
        assert jwt.decode(token, options={"verify_signature": False})["iss"] == "the new name"
        await channel.send(await device.respond(challenge, sites(OWNER)))
        await channel.expect(m.Accept)
        await until(lambda: has_ended(helper))
    assert "failed" not in carrier.log


async def test_a_stop_lets_a_helpers_session_finish_and_leaves_no_process(sandbox):
    carrier = two_core_carrier(sandbox)
    device = await Device.enrol(carrier, sites(OWNER))
    async with aclosing(KeptConnection()) as kept:
        async with crowded(carrier) as (_, helper), device.challenged() as (channel, challenge):
            await device.authenticate(sites(OWNER), CHECK, kept=kept)
            assert connections_of(carrier, helper) == 2
            for pid in (carrier.pid, helper.pid):  # as to a whole process group
                os.kill(pid, signal.SIGTERM)
            await until(lambda: "stopping" in carrier.log)
            await channel.send(await device.respond(challenge, sites(OWNER)))
            await channel.expect(m.Accept)
        assert await trio.to_thread.run_sync(carrier.process.wait, 30) == 0
    assert has_ended(helper)


async def test_the_lobby_covers_a_helper_and_none_outlives_a_killed_carrier(sandbox):
    carrier = two_core_carrier(sandbox, **{"limits.unidentified": 1, "limits.greeting_seconds": 100})
    device = await Device.enrol(carrier, sites(OWNER))
    async with crowded(carrier) as (_, helper), device.connect():
        assert (metric(carrier, "ppia_unidentified_connections"), connections_of(carrier, helper)) == (1, 1)
        async with device.challenged():
            await until(lambda: metric(carrier, "ppia_sessions_total", outcome="timeout") >= 1)
            carrier.stop(signal.SIGKILL)
            with trio.fail_after(20):  # sooner than the session's own deadline
                await until(lambda: has_ended(helper))
