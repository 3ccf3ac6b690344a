"""What an owner's typing costs the carrier, with one profile and with three, beside version 0.2.0.

python -m benchmarks.typing_cost FOLDER [--asked 0.62] [--rounds 9]

FOLDER holds that version:  mkdir /tmp/released && git archive 5126c9f | tar -x -C /tmp/released
It was asked about every block. `--asked` is the share of an owner's blocks that the watch asks about now.
"""

import argparse
import os
import secrets
import statistics
from contextlib import AsyncExitStack, aclosing
from functools import partial
from pathlib import Path
from unittest import mock

from msgspec.structs import replace

from benchmarks.load_report import run
from benchmarks.sets import invented_sets
from benchmarks.watch_check import ELEMENTS, cpu_seconds
from ppia.decisions.judgement import WATCH_AUDIENCE
from ppia.device.authentication import authenticate, propose
from ppia.device.enrolment import set_up_profile
from ppia.device.kept import KeptConnection
from ppia.lab.soak.gauges import scrape
from ppia.lab.trial.sandbox import UNLIMITED, Sandbox
from ppia.wire import messages as m
from ppia.workers.compute import PooledCompute
from ppia.workers.pool import open_pool
from tests.devices import Device, Inline

POLICY = f'[features.f]\nkind = "set"\nsize = {ELEMENTS}\nat_least = 60\nwatch_at_least = 50\nprofile_at_least = 72\n'
CHECKS_IN_A_ROUND = 8
PROFILE, SAMPLE = ({"f": each} for each in invented_sets(ELEMENTS)[:2])


async def enrolled(carrier, invitation, profiles=1):
    device = await Device.enrol(carrier, PROFILE, invitation=invitation)
    for _ in range(profiles - 1):
        first, values, name = device.credentials.profile, device.values(PROFILE), secrets.token_hex(8)
        key, own, record = await set_up_profile(first.shape, values, Inline())
        if not (await propose(device.credentials, name, record, values, Inline())).added:
            raise RuntimeError("a further profile was not added")
        further = device.credentials.further | {name: replace(first, prf_key=key, secrets=own)}
        device.credentials = replace(device.credentials, further=further)
    return device


async def one_round(device, kept, pool):
    """The carrier's milliseconds of CPU for one check: all, and those of the arithmetic."""
    carrier, begin = device.carrier, m.Begin(WATCH_AUDIENCE, "nonce", stands_alone=True)
    arithmetic, whole = scrape(carrier).arithmetic_seconds, cpu_seconds(carrier)
    for _ in range(CHECKS_IN_A_ROUND):
        answer = await authenticate(device.credentials, device.values(SAMPLE), begin, PooledCompute(pool), kept=kept)
        if not isinstance(answer, m.Accept):
            raise RuntimeError(f"the owner got {answer}")
    spent = cpu_seconds(carrier) - whole, scrape(carrier).arithmetic_seconds - arithmetic
    return [1000 * seconds / CHECKS_IN_A_ROUND for seconds in spent]


async def measure(arguments, card):
    async with AsyncExitStack() as stack:
        sandbox, folder = stack.enter_context(Sandbox()), arguments.folder.resolve()
        policy, old_policy = sandbox.folder / "policy.toml", sandbox.folder / "old-policy.toml"
        policy.write_text(POLICY)
        old_policy.write_text(POLICY.partition("profile_at_least")[0])
        with mock.patch.dict(os.environ, {"PYTHONPATH": os.pathsep.join([str(folder), str(folder / "daemons")])}):
            old = sandbox.carrier(old_policy, UNLIMITED)
            [old_invitation] = old.invite("owner")
        new = sandbox.carrier(policy, UNLIMITED | {"passed_checks": "daily"})
        invitations = new.invite("first", "second", "third")
        keepers = [await stack.enter_async_context(aclosing(KeptConnection())) for _ in range(2)]
        desks = {
            "0.2.0": (await enrolled(old, old_invitation), None),
            "one profile, a new connection": (await enrolled(new, invitations[0]), None),
            "one profile": (await enrolled(new, invitations[1]), keepers[0]),
            "three profiles": (await enrolled(new, invitations[2], 3), keepers[1]),
        }
        pool = await stack.enter_async_context(open_pool(threads=True))
        _, *rounds = [
            {name: await one_round(*desk, pool) for name, desk in desks.items()} for _ in range(arguments.rounds + 1)
        ]
    for name in desks:
        whole, arithmetic = (statistics.median(each[name][column] for each in rounds) for column in (0, 1))
        card.note(f"a check: {name}", whole, "ms", f"of which arithmetic: {arithmetic:.1f}")
    for name, most in {"one profile": 0.45, "three profiles": 1}.items():
        ratio = statistics.median(each[name][0] / each["0.2.0"][0] for each in rounds)
        card.note(f"a check over 0.2.0's: {name}", ratio, "times")
        card.check(f"typing over 0.2.0's: {name}", arguments.asked * ratio, "at most", most, "times")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--asked", type=float, default=0.62)
    parser.add_argument("--rounds", type=int, default=9)
    run(partial(measure, parser.parse_args()))
