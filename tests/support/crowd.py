"""Connections to a test's own carrier that take up room and never finish."""

import itertools
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import trio

from ppia.common.tasks import open_nursery
from ppia.device.connection import connect, open_tls
from ppia.errors import Unavailable
from ppia.wire import messages as m
from ppia.wire import tls
from ppia.wire.address import parse_address
from tests.support.devices import BEGIN

# The headers of a TLS record and of a frame, each of 4,000 bytes that never all come.
_RECORD, _FRAME = b"\x16\x03\x01\x0f\xa0\x01\x00\x0f\x9c", (4000).to_bytes(4)


class Crowd:
    """Of every ten, six say nothing, three dribble into the handshake, and one dribbles after it."""

    def __init__(self, credentials, stack):
        self._address = parse_address(credentials.identity.address)
        self._context = tls.protocol_context(credentials.identity.authority, server=False)
        self._stack = stack
        self._dribblers = []

    async def grow(self, count):
        for kind in itertools.islice(itertools.cycle(range(10)), count):
            stream = await (trio.open_tcp_stream(*self._address) if kind else open_tls(self._address, self._context))
            self._stack.push_async_callback(trio.aclose_forcefully, stream)
            if kind < 4:
                await stream.send_all(_RECORD if kind else _FRAME)
                self._dribblers.append(stream)

    async def dribble(self):
        while True:
            await trio.sleep(1)
            for stream in list(self._dribblers):
                with suppress(trio.BrokenResourceError):  # the carrier has thrown it out
                    await stream.send_all(b"\0")


@asynccontextmanager
async def crowd_of(count, credentials):
    async with AsyncExitStack() as stack, open_nursery() as nursery:
        crowd = Crowd(credentials, stack)
        await crowd.grow(count)
        nursery.start_soon(crowd.dribble)
        yield
        nursery.cancel_scope.cancel()


@asynccontextmanager
async def holding(all_credentials):
    """A session for each, left open after its challenge."""
    async with AsyncExitStack() as stack:
        for credentials in all_credentials:
            channel = await stack.enter_async_context(
                connect(credentials.identity.address, credentials.identity.tls_context)
            )
            await channel.send(BEGIN)
            await channel.expect(m.Challenge)
        yield


async def knock(credentials):
    """Begin once and hang up. Returns "challenged", or the refusal's code."""
    try:
        async with holding([credentials]):
            return "challenged"
    except Unavailable as error:
        return error.code
