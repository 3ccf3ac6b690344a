"""How long the web port waits for a connection, on real sockets and a clock that the tests move."""

import os
import socket

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from ppia_agent.config import WebSettings
from ppia_agent.web.allowance import Allowance
from ppia_agent.web.handler import MAX_CONNECTIONS, WAIT_SECONDS, PageHandler
from tests.support.web import SHOP

REQUEST = (
    f'POST /verdict HTTP/1.1\r\nHost: 127.0.0.1:7445\r\nOrigin: {SHOP}\r\nContent-Length: 13\r\n\r\n{{"nonce":"n"}}'
)


class Accepting:
    async def authenticate(self, request, caller):
        return {"decision": "accept", "token": "a verdict"}


@pytest.fixture
async def connect(nursery, tmp_path):
    handler = PageHandler(Accepting(), Allowance(tmp_path), os.geteuid(), lambda: WebSettings(origins=(SHOP,)))
    clients = []

    async def connect():
        client = socket.create_connection(server.getsockname())
        clients.append(client)
        nursery.start_soon(handler.serve, trio.SocketStream(trio.socket.from_stdlib_socket(server.accept()[0])))
        await wait_all_tasks_blocked()
        return trio.SocketStream(trio.socket.from_stdlib_socket(client))

    with socket.create_server(("127.0.0.1", 0)) as server:
        yield connect
    for client in clients:
        client.close()


async def answer_to(stream):
    await stream.send_all(REQUEST.encode())
    return await stream.receive_some()


@pytest.mark.parametrize("seconds", [8, 600])
async def test_a_browser_may_ask_the_person_between_connecting_and_sending(mock_clock, connect, seconds):
    browser = await connect()
    mock_clock.jump(seconds)
    await wait_all_tasks_blocked()
    assert b"a verdict" in await answer_to(browser)


async def test_a_request_that_has_begun_must_end_soon(mock_clock, connect):
    browser = await connect()
    await browser.send_all(b"POST")
    await wait_all_tasks_blocked(0.05)
    mock_clock.jump(WAIT_SECONDS)
    assert await browser.receive_some() == b""


async def test_idle_connections_make_room_for_a_new_one(mock_clock, connect):
    oldest, second, *_, newest = [await connect() for _ in range(MAX_CONNECTIONS + 1)]
    assert b"a verdict" in await answer_to(newest)
    assert b"a verdict" in await answer_to(second)
    assert await oldest.receive_some() == b""
