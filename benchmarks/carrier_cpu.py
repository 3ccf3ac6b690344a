"""Where the carrier's CPU goes at 20 elements, what one session costs it, and what a second core gives it.

python -m benchmarks.carrier_cpu [--seconds 15] [--rounds 5]

First the devices run beside the carrier, on its cores. Then, for the second core, a carrier on one core and a carrier
on two take turns. The devices are taken out in two ways: the clock stops while they compute Step 2, and the CPU time of
their end of TLS, on the same cores, is subtracted.
"""

import argparse
import os
import statistics
import time
from contextlib import AsyncExitStack
from functools import partial

import psutil
import trio

from benchmarks.load_report import checker_for, run, stored_bytes
from ppia.common.tasks import gather
from ppia.device.authentication import respond
from ppia.device.connection import connect
from ppia.errors import Unavailable
from ppia.lab.soak.gauges import scrape, usage_of
from ppia.lab.soak.population import sites
from ppia.lab.soak.rig import AUDIENCE, Fleet, drive, open_rig
from ppia.wire import messages as m
from ppia.workers.compute import PooledCompute

ELEMENTS = 20
SESSIONS_IN_A_ROUND = 80
# Name, policy and sessions at once. The last is what keeps the workers full without running into deadlines.
SUITES = (("ristretto", sites(ELEMENTS), 64), ("paillier, 2048 bits", {"suite": "paillier"} | sites(ELEMENTS), 6))


def cpu_of(rig, since=(0, 0)):
    """The carrier's CPU seconds, with its workers: those in the suite's arithmetic, and all."""
    return scrape(rig.carrier).arithmetic_seconds - since[0], usage_of(rig.carrier.pid).cpu_seconds - since[1]


def own_cpu_of(daemon):
    return sum(psutil.Process(daemon.pid).cpu_times()[:2])


def report_cpu(card, name, arithmetic, cpu_seconds, sessions):
    card.check(f"{name}: arithmetic's share of the CPU", 100 * arithmetic / cpu_seconds, "at least", 70, "%")
    card.note(f"{name}: CPU for a session", 1000 * cpu_seconds / sessions, "ms", f"over {sessions} sessions")


async def share_of_arithmetic(card, name, policy, concurrency, seconds):
    async with open_rig(Fleet([policy], devices=concurrency)) as rig:
        checker = checker_for(rig)
        await drive(rig.devices, checker, min(concurrency, 4), seconds / 10)
        warm_up, size = len(checker.latencies), stored_bytes(rig)
        before = cpu_of(rig)
        await drive(rig.devices, checker, concurrency, seconds)
        sessions = len(checker.latencies) - warm_up
        report_cpu(card, name, *cpu_of(rig, since=before), sessions)
        await card.check_answers((rig, checker))
        if sessions >= 100:  # the store grows by whole pages
            card.note(f"{name}: stored for a session", (stored_bytes(rig) - size) // sessions, "bytes")


def pin(pid, cores):
    daemon = psutil.Process(pid)
    for process in (daemon, *daemon.children()):
        for thread in process.threads():
            os.sched_setaffinity(thread.id, cores)


class Session:
    """One authentication, in the three parts between which the clock is stopped or started."""

    def __init__(self, rig, checker, connections):
        self.rig, self.checker, self.connections = rig, checker, connections
        self.number, self.attempt = checker.begin()
        self.credentials = rig.devices[self.number % len(rig.devices)].credentials

    async def step_1(self):
        connecting = connect(self.credentials.identity.address, self.credentials.identity.tls_context)
        self.channel = await self.connections.enter_async_context(connecting)
        await self.channel.send(m.Begin(AUDIENCE, str(self.number)))
        self.challenge = await self.channel.expect(m.Challenge)

    async def step_2(self):
        compute = PooledCompute(self.rig.pool)
        self.response = await respond(self.credentials, self.challenge, self.attempt.values, compute)

    async def step_3(self):
        await self.channel.send(self.response)
        self.checker.answered(self.number, self.attempt, type(await self.channel.receive()).__name__.lower(), 0)


async def one_round(rig, checker, cores):
    """Sessions a second: without the devices' end of TLS, and with it."""
    os.sched_setaffinity(0, cores)
    wall = own_cpu = 0
    async with AsyncExitStack() as connections:
        sessions = [Session(rig, checker, connections) for _ in range(SESSIONS_IN_A_ROUND)]
        for step in (Session.step_1, Session.step_2, Session.step_3):
            began, cpu_before = time.perf_counter(), time.process_time()
            await gather(*(partial(step, session) for session in sessions))
            if step is not Session.step_2:
                wall += time.perf_counter() - began
                own_cpu += time.process_time() - cpu_before
    return len(sessions) / (wall - own_cpu / len(cores)), len(sessions) / wall


async def second_core(card, rounds):
    available = sorted(os.sched_getaffinity(0))
    if len(available) < 2:
        raise Unavailable("this process may use only one core; measure the second one's gain on a machine with two")
    async with AsyncExitStack() as stack:
        carriers = []
        for cores in (available[:1], available[:2]):
            fleet = Fleet([sites(ELEMENTS)], SESSIONS_IN_A_ROUND // 2, settings={"workers": len(cores)})
            rig = await stack.enter_async_context(open_rig(fleet))
            pin(rig.carrier.pid, cores)
            carriers.append((rig, checker_for(rig), cores))
        rig = carriers[1][0]
        for carrier in carriers:  # to warm up
            await one_round(*carrier)
        before = [cpu_of(each) for each, *_ in carriers]
        own_before = own_cpu_of(rig.carrier)
        results = [[await one_round(*carrier) for carrier in carriers] for _ in range(rounds)]
        on_one_core = cpu_of(carriers[0][0], since=before[0])[1]
        arithmetic, cpu_seconds = cpu_of(rig, since=before[1])
        own_share = (own_cpu_of(rig.carrier) - own_before) / cpu_seconds
        await trio.sleep(2)
        daemon = psutil.Process(rig.carrier.pid)
        megabytes = max(each.memory_info().rss for each in (daemon, *daemon.children())) / 1e6
        await card.check_answers(*(carrier[:2] for carrier in carriers))
    report_cpu(card, "ristretto, devices paused", arithmetic, cpu_seconds, rounds * SESSIONS_IN_A_ROUND)
    for index, name in enumerate(("one core", "two cores")):
        card.note(f"ristretto: sessions a second on {name}", statistics.median(row[index][0] for row in results))
    gain, gain_with_tls = (statistics.median(two[kind] / one[kind] for one, two in results) for kind in (0, 1))
    card.note("ristretto: gain from a second core", gain, "times")
    card.note("ristretto: the same, with the devices' end of TLS left in", gain_with_tls, "times")
    card.note("ristretto: the gain if both cores were full, from CPU times", 2 * on_one_core / cpu_seconds, "times")
    card.note("ristretto: the serving process's share of the CPU on two cores", 100 * own_share, "%")
    card.check("ristretto: the largest process, idle after that", megabytes, "under", 120, "MB")


async def measure(arguments, card):
    for suite in SUITES if arguments.seconds else ():
        await share_of_arithmetic(card, *suite, arguments.seconds)
    await second_core(card, max(1, arguments.rounds))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=15, help="of load for each suite. 0 leaves those out")
    parser.add_argument("--rounds", type=int, default=5, help="for each number of cores")
    run(partial(measure, parser.parse_args()))
