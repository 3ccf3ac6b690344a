"""A carrier with its default limits, past its capacity: each latency is held against an owner's on the idle carrier.

python -m benchmarks.overload [--sessions 30]

The load comes from this process, on the same cores, so it slows the owner too. The three ratios' targets are this
script's own reading of "quickly", "still gets in" and "cannot starve".
"""

import argparse
import statistics
import time
from collections import Counter
from functools import partial

from benchmarks.load_report import checker_for, run
from ppia.common.tasks import open_nursery
from ppia.lab.soak.command import allow_connections
from ppia.lab.soak.gauges import scrape, usage_of
from ppia.lab.soak.population import sites
from ppia.lab.soak.rig import Fleet, drive, open_rig, run_session
from ppia_carrier.config import Limits
from tests.support.crowd import crowd_of, holding, knock

LIMITS = Limits()
CROWD = 1000
GREEDY_CONNECTIONS = 16
# Twice the devices that can fill the carrier. Only the time allowed for a greeting changes, so that the crowd stays.
FLEET = Fleet(
    [sites(20)],
    devices=2 * LIMITS.sessions // LIMITS.sessions_per_device,
    settings={"limits.per_device_per_minute": LIMITS.per_device_per_minute, "limits.greeting_seconds": 120},
)


async def median_seconds(action, times):
    seconds = []
    for _ in range(times):
        began = time.perf_counter()
        await action()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds)


async def past_capacity(card, rig, credentials, idle, times):
    answers = Counter()

    async def ask():
        answers[await knock(credentials[-1])] += 1

    async with holding(credentials[number % (len(credentials) - 1)] for number in range(LIMITS.sessions)):
        before = scrape(rig.carrier)
        busy = await median_seconds(ask, times)
        arithmetic = scrape(rig.carrier).since(before).arithmetic_seconds
    card.check("at capacity: answers other than busy", times - answers["busy"], "at most", 0)
    card.check("at capacity: time to busy, over an idle authentication", busy / idle, "under", 0.5, "times")
    card.check("at capacity: arithmetic for them", 1000 * arithmetic, "at most", 0, "ms")


async def beside_a_greedy_device(card, greedy, owners):
    answers = Counter()

    async def keep_knocking():
        while True:
            answers[await knock(greedy)] += 1

    async with open_nursery() as nursery:
        for _ in range(GREEDY_CONNECTIONS):
            nursery.start_soon(keep_knocking)
        seconds = await owners()
        nursery.cancel_scope.cancel()
    card.note("one greedy device: its attempts turned away", answers["busy"], remark=f"of {answers.total():,}")
    return seconds


async def measure(arguments, card):
    allow_connections(CROWD + 2 * LIMITS.sessions)
    async with open_rig(FLEET) as rig:
        # The last device is kept out of the owners' turns.
        checker, credentials = checker_for(rig, rig.devices[:-1]), [device.credentials for device in rig.devices]
        owners = partial(median_seconds, partial(run_session, rig.devices[:-1], checker), arguments.sessions)
        idle = await owners()
        card.note("idle: an owner's median latency", 1000 * idle, "ms")

        await past_capacity(card, rig, credentials, idle, arguments.sessions)

        async with crowd_of(CROWD, credentials[0]):
            crowded, usage = await owners(), usage_of(rig.carrier.pid)
        card.check("silent and dribbling: the carrier's descriptors", usage.descriptors, "at least", CROWD)
        card.check("silent and dribbling: an owner's latency, over idle", crowded / idle, "under", 2, "times")
        card.check("silent and dribbling: the carrier's memory", usage.megabytes, "under", 250, "MB")

        starved = await beside_a_greedy_device(card, credentials[-1], owners)
        card.check("one greedy device: an owner's latency, over idle", starved / idle, "under", 10, "times")

        before, answered, burst = scrape(rig.carrier), len(checker.latencies), 5 * LIMITS.sessions // 4
        await drive(rig.devices[:-1], checker, burst, seconds=0)
        card.check(f"a burst of {burst}: told busy", scrape(rig.carrier).since(before).busy, "at least", 1, "times")
        card.check(f"a burst of {burst}: answered after retries", len(checker.latencies) - answered, "at least", burst)
        await card.check_answers((rig, checker))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sessions", type=int, choices=range(1, 101), metavar="1..100", default=30, help="per median")
    run(partial(measure, parser.parse_args()))
