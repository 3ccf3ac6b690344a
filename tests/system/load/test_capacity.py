"""A real carrier and a real agent at their limits, and one step past them."""

import os
import socket
from contextlib import AsyncExitStack, ExitStack

import pytest
import trio

from ppia.client import AsyncClient
from ppia.common.tasks import gather
from ppia.errors import Unavailable
from ppia.lab.soak.command import allow_connections
from ppia.lab.soak.gauges import scrape, usage_of
from ppia.wire.address import parse_address
from ppia_agent.connections import MAX_CONNECTIONS
from tests.support import OWNER, PROFILE, enrolled_agent, sites, until
from tests.support.crowd import crowd_of, holding, knock
from tests.support.devices import Device
from tests.support.services import accepted, metrics


async def enrolled(carrier, count):
    return [await Device.enrol(carrier, sites(PROFILE)) for _ in range(count)]


@pytest.mark.parametrize(
    "limits",
    # Here a session's share of the backlog is at its cap, a quarter.
    [{"sessions": 4}, {"backlog_seconds": 0.0001, "sessions_per_device": 1}],
    ids=["sessions", "backlog_seconds"],
)
async def test_past_capacity_busy_costs_no_arithmetic_and_no_guess(load_carrier, limited, limits):
    *others, late = await enrolled(load_carrier, 5)
    carrier = limited(**limits)
    async with holding(device.credentials for device in others):
        before = scrape(carrier)
        assert [await knock(late.credentials) for _ in range(3)] == ["busy"] * 3
        spent = scrape(carrier).since(before)
    assert (spent.busy, spent.arithmetic_seconds, late.attempts()) == (3, 0, [])
    assert await accepted(late)
    assert scrape(carrier).since(before).arithmetic_seconds > 0


async def test_a_device_that_holds_all_it_may_leaves_room_for_another(load_carrier, limited):
    greedy, owner = await enrolled(load_carrier, 2)
    limited(sessions=4, sessions_per_device=3)
    async with holding([greedy.credentials] * 3):
        assert await knock(greedy.credentials) == "busy"
        assert await accepted(owner)


async def test_a_device_that_keeps_beginning_spends_only_its_own_allowance(load_carrier, limited):
    greedy, owner = await enrolled(load_carrier, 2)
    limited(per_device_per_minute=2)
    assert [await knock(greedy.credentials) for _ in range(3)] == ["challenged", "challenged", "busy"]
    assert await accepted(owner)


async def test_the_agent_retries_until_there_is_room(sandbox, load_carrier, limited):
    (other,) = await enrolled(load_carrier, 1)
    agent = enrolled_agent(sandbox, load_carrier, profile=sites(PROFILE), config="workers = 1")
    before = scrape(carrier := limited(sessions=1))
    async with AsyncExitStack() as place:
        await place.enter_async_context(holding([other.credentials]))

        async def make_room():
            await until(lambda: scrape(carrier).since(before).busy >= 2)
            await place.aclose()

        result, _ = await gather(lambda: AsyncClient(agent.socket_path).authenticate(sites(OWNER)), make_room)
    assert result.accepted


@pytest.mark.parametrize("unidentified", [1024, 100], ids=["with room", "without"])
async def test_an_owner_gets_in_past_a_thousand_silent_or_dribbling_connections(load_carrier, limited, unidentified):
    allow_connections(1500)
    (owner,) = await enrolled(load_carrier, 1)
    carrier = limited(unidentified=unidentified)
    before = usage_of(carrier.pid)
    async with crowd_of(1000, owner.credentials):
        assert await accepted(owner)
        assert metrics(carrier)["ppia_unidentified_connections",] == min(1000, unidentified - 1)
    await until(lambda: usage_of(carrier.pid).descriptors <= before.descriptors)


async def test_one_more_than_unidentified_throws_out_the_oldest(limited):
    carrier = limited(unidentified=3)
    async with AsyncExitStack() as stack:

        async def arrive():
            stream = await trio.open_tcp_stream(*parse_address(carrier.settings["address"]))
            return await stack.enter_async_context(stream)

        oldest, *rest = [await arrive() for _ in range(3)]
        await until(lambda: metrics(carrier)["ppia_unidentified_connections",] == 3)
        assert not oldest.socket.is_readable()
        rest.append(await arrive())
        await until(oldest.socket.is_readable)
        assert await oldest.receive_some() == b""
        assert not any(stream.socket.is_readable() for stream in rest)


async def test_the_configured_deadlines_end_a_silent_stranger_and_a_silent_device(load_carrier, limited):
    (device,) = await enrolled(load_carrier, 1)
    carrier = limited(greeting_seconds=0.05)
    async with await trio.open_tcp_stream(*parse_address(carrier.settings["address"])) as stranger:
        await until(stranger.socket.is_readable)
        assert await stranger.receive_some() == b""
    limited(session_seconds=0.05)
    with trio.fail_after(60), pytest.raises(Unavailable) as ended:
        async with device.challenged() as (channel, _):
            await channel.receive()
    assert ended.value.code == "timeout"


def test_the_agent_serves_its_last_place_and_refuses_one_more(sandbox):
    agent = sandbox.agent()
    with ExitStack() as stack:

        def arrive():
            connection = stack.enter_context(socket.socket(socket.AF_UNIX))
            connection.connect(os.fspath(agent.socket_path))
            return connection

        first, *_ = [arrive() for _ in range(MAX_CONNECTIONS)]
        with pytest.raises(Unavailable, match=f"{MAX_CONNECTIONS} requests open") as refused:
            agent.client.status()
        assert refused.value.code == "busy"
        assert b"busy" in arrive().recv(1000)  # it stays connected, and must hold no place
        first.shutdown(socket.SHUT_WR)
        assert b"disconnected" in first.recv(1000)
        assert agent.client.status()["pid"] == agent.pid
