"""SIGTERM lets what is running finish."""

import signal
import socket
from contextlib import suppress

import pytest
import trio

from ppia.client import AsyncClient
from ppia.errors import Unavailable
from ppia.wire import messages as m
from ppia.wire.address import parse_address
from tests.support import OWNER, SITES_POLICY, enrolled_agent, eventually, start_carrier
from tests.support.devices import Device
from tests.support.services import OWNERS_SITES, begin_stopping, exit_status, metrics

pytestmark = pytest.mark.usefixtures("cold_start")

# So that only the signal, and no deadline, can end a connection.
PATIENT = {"limits.greeting_seconds": 3600, "limits.session_seconds": 3600}


async def test_the_carrier_finishes_a_session_takes_no_new_one_and_waits_for_no_silent_peer(sandbox):
    carrier = start_carrier(sandbox, SITES_POLICY, PATIENT)
    device = await Device.enrol(carrier, OWNERS_SITES)
    ports = [parse_address(carrier.settings[key]) for key in ("listen", "api", "monitor")]
    with socket.create_connection(ports[0]), socket.create_connection(ports[1]), socket.create_connection(ports[2]):
        eventually(lambda: metrics(carrier)["ppia_unidentified_connections",] == 1)
        async with device.challenged() as (channel, challenge):
            begin_stopping(carrier)
            with pytest.raises(Unavailable, match="cannot reach"):
                await device.authenticate(OWNERS_SITES)
            carrier.process.send_signal(signal.SIGHUP)
            await channel.send(await device.respond(challenge, OWNERS_SITES))
            assert isinstance(await channel.receive(), m.Accept)
        assert exit_status(carrier) == 0
    assert [row["decision"] for row in device.attempts()] == ["accept"]
    assert "reloaded" not in carrier.log


async def test_a_second_signal_ends_the_session_at_no_cost_to_the_owner(sandbox):
    carrier = start_carrier(sandbox, SITES_POLICY, PATIENT)
    device = await Device.enrol(carrier, OWNERS_SITES)
    async with device.challenged():
        begin_stopping(carrier)
        carrier.process.terminate()
        assert exit_status(carrier) == 0
    assert device.attempts() == []


async def pump(source, sink):
    with suppress(trio.BrokenResourceError):
        async for data in source:
            await sink.send_all(data)


async def test_the_agent_finishes_an_authentication(sandbox, carrier, nursery):
    agent = enrolled_agent(sandbox, carrier)

    async def stop_the_agent_then_relay(near):
        begin_stopping(agent)
        far = await trio.open_tcp_stream(*parse_address(carrier.settings["address"]))
        async with far, trio.open_nursery() as both_ways:
            both_ways.start_soon(pump, near, far)
            both_ways.start_soon(pump, far, near)

    [relay] = await trio.open_tcp_listeners(0, host="127.0.0.1")
    await nursery.start(trio.serve_listeners, stop_the_agent_then_relay, [relay])
    agent.config_path.write_text(f'carrier = "127.0.0.1:{relay.socket.getsockname()[1]}"')
    agent.reload()
    assert await AsyncClient(agent.socket_path).authenticate(OWNER)
    assert exit_status(agent) == 0
    assert not agent.socket_path.exists()
