"""Both daemons while a worker is stuck in a job. A stopped process stands in for long arithmetic."""

from contextlib import contextmanager, suppress

import psutil
import trio

from ppia.client import AsyncClient
from ppia.wire import messages as m
from tests.support import (
    OWNER,
    PAILLIER,
    PROFILE,
    SITES_POLICY,
    STRANGER,
    attempts,
    enrolled_agent,
    sites,
    start_carrier,
    until,
)
from tests.support.devices import BEGIN, Device
from tests.support.services import accepted, metrics


@contextmanager
def stuck_worker(daemon):
    (worker,) = psutil.Process(daemon.pid).children()
    worker.suspend()
    try:
        yield worker
    finally:
        with suppress(psutil.NoSuchProcess):
            worker.resume()


async def test_the_carrier_answers_meanwhile_and_stops_the_work_of_devices_that_leave(load_carrier, limited):
    device = await Device.enrol(load_carrier, sites(PROFILE))
    with stuck_worker(load_carrier) as worker:
        async with device.connect() as first, device.connect() as second:
            for channel in (first, second):
                await channel.send(BEGIN)
            await until(lambda: metrics(load_carrier)["ppia_worker_queue",] == 1)
        await until(lambda: not worker.is_running() and metrics(load_carrier)["ppia_sessions_open",] == 0)
    assert metrics(load_carrier)["ppia_worker_queue",] == 0
    assert await accepted(device)
    assert len(device.attempts()) == 1
    assert len(psutil.Process(load_carrier.pid).children()) == 1


async def test_a_short_check_by_the_watch_is_judged_although_its_device_leaves(load_carrier, limited):
    device = await Device.enrol(load_carrier, sites(PROFILE))
    async with device.challenged(begin=m.Begin("ppia:watch", "nonce", stands_alone=True)) as (channel, challenge):
        await channel.send(await device.respond(challenge, sites(STRANGER)))
    await until(lambda: metrics(load_carrier)["ppia_sessions_open",] == 0)
    assert [row["decision"] for row in device.attempts()] == ["reject"]


async def test_the_agent_answers_meanwhile_and_stops_the_large_job_of_a_caller_that_leaves(sandbox):
    """Only a large job gets a process. With `paillier` it is large for the agent alone, which keeps this test short."""
    carrier = start_carrier(sandbox, PAILLIER + SITES_POLICY.replace("size = 5", "size = 150"))
    agent = enrolled_agent(sandbox, carrier, profile=sites(PROFILE), config="workers = 1")
    client = AsyncClient(agent.socket_path)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(client.authenticate, sites(OWNER))
        await until(psutil.Process(agent.pid).children)
        with stuck_worker(agent) as worker:
            assert (await client.status())["state"] == "ready"
            nursery.cancel_scope.cancel()
            with trio.CancelScope(shield=True):
                await until(lambda: not worker.is_running() and metrics(carrier)["ppia_sessions_open",] == 0)
    assert "a request failed" not in agent.log  # as it would have, had its deadline ended the work
    assert attempts(carrier, agent.device) == []
