"""Holds enough sessions open for the carrier to start a helper, and then prints the answer to one more.

The first process is the busier one by then, so the helper serves it. The argument is an invitation.
"""

import sys
import urllib.request
from contextlib import AsyncExitStack

import trio

from ppia.device.authentication import authenticate
from ppia.device.connection import connect
from ppia.device.enrolment import Enroller
from ppia.wire import messages as m
from ppia.wire.invitation import decode_invitation
from ppia.workers.compute import PooledCompute
from ppia.workers.pool import open_pool

HELD = 5
VALUES = {"rhythm": tuple(f"trait-{number}" for number in range(128))}
BEGIN = m.Begin("trial", "nonce")


def helper_is_up():
    with urllib.request.urlopen("http://127.0.0.1:9464/metrics") as metrics:
        return b"ppia_serving_processes 2" in metrics.read()


async def main():
    async def profile_for(offer):
        return VALUES

    async with open_pool(threads=True) as pool, AsyncExitStack() as held:
        credentials = await Enroller(decode_invitation(sys.argv[1]), pool).enrol(profile_for)
        for _ in range(HELD):
            identity = credentials.identity
            channel = await held.enter_async_context(connect(identity.address, identity.tls_context))
            await channel.send(BEGIN)
            await channel.expect(m.Challenge)
        with trio.fail_after(120):
            while not helper_is_up():
                await trio.sleep(3)
        print(type(await authenticate(credentials, VALUES, BEGIN, PooledCompute(pool))).__name__)


if __name__ == "__main__":
    trio.run(main)
