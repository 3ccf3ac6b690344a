"""The clients under each event loop, against a real agent and against sockets that never answer."""

import asyncio
import socket

import anyio
import pytest

from ppia.client import AsyncClient, Client
from ppia.errors import Unavailable
from tests.support import OWNER

each_loop = pytest.mark.parametrize("backend", ["asyncio", "trio"])


@pytest.fixture
def silent(sandbox):
    """A socket that accepts nobody by itself, with room for one caller to wait."""
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(sandbox.folder / "silent.sock"))
        listener.listen(0)
        yield listener


@each_loop
def test_the_owner_is_accepted(owner, backend):
    assert anyio.run(AsyncClient(owner.socket_path).authenticate, OWNER, backend=backend).accepted


@each_loop
def test_an_agent_that_reads_nothing_times_out_and_then_has_a_full_queue(silent, backend):
    client = AsyncClient(silent.getsockname(), timeout=0.2)
    for code in ("timeout", "busy"):
        with pytest.raises(Unavailable) as raised:
            anyio.run(client.sample, {"sites": ["x" * 500_000]}, backend=backend)
        assert raised.value.code == code
    with pytest.raises(Unavailable, match="try again shortly") as raised:
        Client(silent.getsockname()).status()
    assert raised.value.code == "busy"


def test_cancelling_an_asyncio_task_hangs_up(silent):
    async def cancel_after_the_request():
        loop = asyncio.get_running_loop()
        silent.setblocking(False)
        call = asyncio.create_task(AsyncClient(silent.getsockname()).status())
        connection, _ = await loop.sock_accept(silent)
        with connection:
            assert b"status" in await loop.sock_recv(connection, 1000)
            call.cancel()
            assert await loop.sock_recv(connection, 1000) == b""
        assert call.cancelled()

    asyncio.run(cancel_after_the_request())
