"""Whether the carrier's serving process holds the peak of 10,000 watched desks, with a third of that peak to spare.

python -m benchmarks.serving_process [--typing 3000] [--rounds 5]

Its threads share the interpreter's lock, so it can fill only one core, however many the workers have. This adds up its
CPU time without the workers', which also works on a machine that is too small to reach the peak. The desks send in
bursts and do their own arithmetic in between, so that the carrier is busy whenever it works. Those that are `--typing`
keep their connections open meanwhile. Last, every commit is made as slow as on a bad disk.
"""

import argparse
import statistics
from contextlib import AsyncExitStack, aclosing
from functools import partial

import psutil
import trio

from benchmarks.load_report import run
from benchmarks.sets import invented_sets
from ppia.common.tasks import gather
from ppia.decisions.judgement import WATCH_AUDIENCE
from ppia.device.authentication import ask_standing, respond
from ppia.device.connection import open_tls
from ppia.lab.soak.command import allow_connections
from ppia.lab.trial.sandbox import UNLIMITED, Sandbox
from ppia.rhythm import PRESET
from ppia.wire import messages as m
from ppia.wire.address import parse_address
from ppia.wire.channel import Channel
from ppia.wire.states import Role
from ppia.workers.compute import PooledCompute
from ppia.workers.pool import open_pool
from tests.support import prepare_carrier, run_first
from tests.support.devices import Device
from tests.support.services import metrics

# The peak, as docs/scaling.md works it out.
CHECKS_A_SECOND = 101
REPORTS_A_SECOND = 10_000 / 3600
SHARE_ON_NEW_CONNECTIONS = 0.25  # an assumption: a desk asks every 30 s as it types, and hangs up after 80 s of rest

DESKS_IN_A_BURST = 32
SLOW_COMMIT_SECONDS = 0.1
DESKS_AT_A_SLOW_DISK = 128

CHECK = m.Begin(WATCH_AUDIENCE, "nonce", adds_up=True)
REPORT = m.DeskReport("desk", "0.4.0", True, "locking", True, None, None)
TRAITS = {"rhythm": invented_sets(128)[0]}
# A resting connection and a commit cost the same under any policy, and this one is quick to enrol under.
TINY_POLICY = '[features.rhythm]\nkind = "set"\nsize = 2\nat_least = 2\nwatch_at_least = 2\nwatch_doubt = 1\n'
TINY_TRAITS = {"rhythm": invented_sets(2)[0]}
# It runs in the carrier. Like fsync, the sleep holds the turn to write, and lets go of the interpreter's lock.
SLOW_COMMITS = f"""
import contextlib, time
from ppia_carrier.store import engines
real_turn = engines.sqlite_turn

@contextlib.contextmanager
def slow_turn(connection):
    with real_turn(connection):
        yield
        time.sleep({SLOW_COMMIT_SECONDS})

engines.sqlite_turn = slow_turn
"""


class Desk:
    """A device whose check comes in three steps, so that many can take each step together."""

    def __init__(self, device, traits, pool):
        self._credentials = device.credentials
        self._values = device.values(traits)
        self._pool = pool
        self._stream = None

    async def begin(self):
        if self._stream is None:
            identity = self._credentials.identity
            self._stream = await open_tls(parse_address(identity.address), identity.tls_context)
        self._channel = Channel(self._stream, Role.DEVICE)
        await self._channel.send(CHECK)
        self._challenge = await self._channel.expect(m.Challenge)

    async def compute(self):
        self._response = await respond(self._credentials, self._challenge, self._values, PooledCompute(self._pool))

    async def finish(self):
        await self._channel.send(self._response)
        await self._channel.expect(m.Accept)

    async def report(self):
        await ask_standing(self._credentials, desk=REPORT)

    async def aclose(self):
        if self._stream:
            await trio.aclose_forcefully(self._stream)
        self._stream = None


KEPT_CHECK = [Desk.begin, Desk.compute, Desk.finish]
SESSIONS = {
    "a check on a kept connection": KEPT_CHECK,
    "a check on a new connection": [Desk.aclose, *KEPT_CHECK],
    "a report": [Desk.report],
}


async def together(desks, *steps):
    for step in steps:
        await gather(*(partial(step, desk) for desk in desks))


async def connected_desks(stack, carrier, pool, traits, users):
    """Each has passed one check, and keeps its connection until the stack closes."""
    invitations = carrier.invite(*users)
    desks = []
    for start in range(0, len(invitations), DESKS_IN_A_BURST):
        burst = invitations[start : start + DESKS_IN_A_BURST]
        devices = await gather(*(partial(Device.enrol, carrier, traits, invitation=each) for each in burst))
        new = [await stack.enter_async_context(aclosing(Desk(device, traits, pool))) for device in devices]
        await together(new, *KEPT_CHECK)
        desks += new
    return desks


async def time_for_one(clock, desks, steps):
    """The clock stops while the desks compute, or a slow machine would add the carrier's idle time to each check."""
    seconds = 0
    for step in steps:
        before = clock()
        await together(desks, step)
        if step is not Desk.compute:
            seconds += clock() - before
    return seconds / len(desks)


def own_cpu_seconds(process):
    times = process.cpu_times()
    return times.user + times.system


def names(prefix, count):
    return [f"{prefix}-{number}" for number in range(count)]


async def measure_cpu(card, sandbox, pool, arguments):
    carrier = prepare_carrier(
        sandbox, TINY_POLICY, UNLIMITED | {"workers": 2, "passed_checks": "daily", "limits.kept_seconds": 3600}
    )
    carrier.start()
    process = psutil.Process(carrier.pid)
    costs = {name: [] for name in SESSIONS}
    async with AsyncExitStack() as stack:
        await connected_desks(stack, carrier, pool, TINY_TRAITS, names("resting", arguments.typing))
        carrier.configure({"policy": PRESET})
        carrier.reload()
        desks = await connected_desks(stack, carrier, pool, TRAITS, names("checking", DESKS_IN_A_BURST))
        for _ in range(arguments.rounds):
            for name, steps in SESSIONS.items():
                costs[name].append(await time_for_one(partial(own_cpu_seconds, process), desks, steps))
        card.check("kept connections", int(metrics(carrier)["ppia_kept_connections",]), "at least", arguments.typing)
        card.note("memory of the serving process", process.memory_info().rss / 1e6, "MB")
    carrier.stop()
    for name, seconds in costs.items():
        card.note(f"CPU for {name}", 1000 * statistics.mean(seconds), "ms")
    kept, new, report = map(statistics.mean, costs.values())
    check = kept + SHARE_ON_NEW_CONNECTIONS * (new - kept)
    capacity = (1 - REPORTS_A_SECOND * report) / check
    card.check(
        "checks a second that fill one core, beside the reports", capacity, "at least", round(CHECKS_A_SECOND * 4 / 3)
    )


async def measure_slow_disk(card, sandbox, pool):
    carrier = prepare_carrier(sandbox, TINY_POLICY, UNLIMITED)
    run_first(carrier, SLOW_COMMITS)
    carrier.start()
    async with AsyncExitStack() as stack:
        desks = await connected_desks(stack, carrier, pool, TINY_TRAITS, names("desk", DESKS_AT_A_SLOW_DISK))
        rate = 1 / await time_for_one(trio.current_time, desks, KEPT_CHECK)
    card.check(f"checks a second if a commit takes {SLOW_COMMIT_SECONDS} s", rate, "at least", CHECKS_A_SECOND)


async def measure(arguments, card):
    allow_connections(arguments.typing + DESKS_AT_A_SLOW_DISK)
    with Sandbox() as sandbox:
        async with open_pool(threads=True) as pool:
            await measure_cpu(card, sandbox, pool, arguments)
            await measure_slow_disk(card, sandbox, pool)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--typing", type=int, default=3000, metavar="DESKS")
    parser.add_argument("--rounds", type=int, default=5)
    run(partial(measure, parser.parse_args()))
