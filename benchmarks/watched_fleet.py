"""Watched desks against a carrier whose processes are killed in turn, and whose receiver of events often fails.

python -m benchmarks.watched_fleet [--seconds 3600] [--kill-every 60] [--desks 200]

Every answer and audited score is held against the plaintext one, and the events to be sent against what was delivered.
"""

import argparse
import itertools
import json
import random
import signal
import sqlite3
from collections import Counter
from contextlib import AsyncExitStack, aclosing, closing, suppress
from functools import partial

import psutil
import trio

from benchmarks.load_report import checker_for, run
from ppia.common.tasks import open_nursery
from ppia.decisions.judgement import WATCH_AUDIENCE
from ppia.device.authentication import authenticate
from ppia.device.kept import KeptConnection
from ppia.lab.soak.command import allow_connections
from ppia.lab.soak.population import sites
from ppia.lab.soak.rig import Fleet, drive, open_rig
from ppia.wire import messages as m
from ppia.workers.compute import PooledCompute
from tests.support import store_of
from tests.support.events import Receiver, notify

CHECKS_AT_ONCE = 24
CATCH_UP_SECONDS = 360  # longer than the longest wait between two tries
ERRORS_OF_A_KILL = {"disconnected", "carrier-down"}


class WatchedDesk:
    def __init__(self, device, pool, kept):
        self.person, self._credentials, self._pool, self._kept = device.person, device.credentials, pool, kept

    async def authenticate(self, attempt, nonce):
        begin, compute = m.Begin(WATCH_AUDIENCE, nonce, stands_alone=True), PooledCompute(self._pool)
        answer = await authenticate(self._credentials, attempt.values, begin, compute, kept=self._kept)
        return type(answer).__name__.lower()


def processes_of(carrier):
    """By their kind: the name of the module that each runs."""
    first, found = psutil.Process(carrier.pid), {}
    for process in (first, *first.children()):
        with suppress(psutil.Error, ValueError):
            words = process.cmdline()
            found[words[words.index("-m") + 1]] = process
    return found


async def kill_in_turn(carrier, every, kills, megabytes):
    for kind in itertools.cycle(("ppia.workers", "ppia_carrier")):
        await trio.sleep(every)
        processes = processes_of(carrier)
        for name, process in processes.items():
            megabytes.setdefault(name, []).append(process.memory_info().rss / 1e6)
        if kind == "ppia_carrier":
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(carrier.stop, signal.SIGKILL)
                await trio.to_thread.run_sync(carrier.start)
        elif kind in processes:
            processes[kind].kill()
        kills[kind] += kind in processes


def accepted_ids(receiver):
    """The signatures are not checked, as a verifier refuses any that is over five minutes old."""
    whole = (each for each in receiver.requests if len(each.body) == int(each.headers["Content-Length"]))
    return {json.loads(each.body)["data"]["id"] for each in whole if each.status < 300}


async def undelivered(carrier, receiver, first_id):
    """Past the hourly limit for one device, an event is only listed, so those are not expected."""
    with closing(sqlite3.connect(store_of(carrier))) as store:
        stored = {row[0] for row in store.execute("SELECT id FROM events WHERE sent AND id > ?", [first_id])}
    with trio.move_on_after(CATCH_UP_SECONDS):
        while stored - accepted_ids(receiver):
            await trio.sleep(1)
    return stored, stored - accepted_ids(receiver)


async def measure(arguments, card):
    allow_connections(arguments.desks)
    kills, megabytes, chance = Counter(), {}, random.Random(0)
    async with AsyncExitStack() as stack:
        rig = await stack.enter_async_context(open_rig(Fleet([sites(20)], arguments.desks, threads=True)))
        receiver, carrier = stack.enter_context(Receiver()), rig.carrier
        receiver.status_for = lambda body: 503 if chance.random() < 0.1 else 204
        first_id = max(event["id"] for event in carrier.operate("events"))
        notify(carrier, {"url": receiver.url})
        carrier.reload()
        desks = [
            WatchedDesk(device, rig.pool, await stack.enter_async_context(aclosing(KeptConnection())))
            for device in rig.devices
        ]
        checker = checker_for(rig)
        async with open_nursery() as nursery:
            nursery.start_soon(kill_in_turn, carrier, arguments.kill_every, kills, megabytes)
            await drive(desks, checker, CHECKS_AT_ONCE, arguments.seconds)
            nursery.cancel_scope.cancel()
        receiver.status_for = lambda body: 204
        stored, missing = await undelivered(carrier, receiver, first_id)
        checker.reconcile(await rig.audit_rows())
    card.note("checks", len(checker.latencies), remark=f"without a decision: {dict(checker.errors)}")
    card.note("kills", kills.total(), remark=str(dict(kills)))
    card.check("events to be sent", len(stored), "at least", 1)
    card.check("events never delivered", len(missing), "at most", 0)
    card.check("wrong answers and lost audit rows", checker.wrong + checker.lost, "at most", 0)
    card.check("kinds of error that no kill explains", len(checker.errors.keys() - ERRORS_OF_A_KILL), "at most", 0)
    for name, readings in megabytes.items():
        card.note(f"{name}: least memory before a kill", min(readings), "MB")
        card.check(f"{name}: most memory before a kill", max(readings), "under", 120, "MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=3600)
    parser.add_argument("--kill-every", type=float, default=60, metavar="SECONDS")
    parser.add_argument("--desks", type=int, default=200)
    run(partial(measure, parser.parse_args()))
