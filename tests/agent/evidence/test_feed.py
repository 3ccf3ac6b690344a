"""The agent's end of the reader's socket, against a stand-in reader that can send what the real one never would."""

import math
import os
import socket
from types import SimpleNamespace

import pytest
import trio

from ppia.common import clock
from ppia.rhythm.blocks import STATISTICS, STATISTICS_VERSION
from ppia_agent.evidence.keyboard import Desk, TypingFeed
from ppia_agent.keyring import Keyring
from ppia_agent.sources.keyboard import Keyboard
from ppia_reader import messages as m
from tests.support import until
from tests.support.listener import typing
from tests.support.sources import start_learning

[BLOCK] = (m.Sums(*block, False) for block in typing(seed=5, blocks=1)[1])


@pytest.fixture
async def desk(sandbox, nursery):
    desk, path = Desk(Keyring(sandbox.folder), os.geteuid()), str(sandbox.folder / "reader.sock")
    with trio.socket.socket(socket.AF_UNIX) as server:
        await server.bind(path)
        server.listen()
        nursery.start_soon(TypingFeed("rhythm", Keyboard(socket=path), desk).run)
        desk.reader = trio.SocketStream((await server.accept())[0])
        await send(desk, m.State(STATISTICS_VERSION, 1, "active"), BLOCK)
        await until(lambda: desk.watch.window.blocks())
        async with desk.reader:
            yield desk


async def send(desk, *messages):
    await desk.reader.send_all(b"".join(map(m.frame, messages)))


async def test_a_block_that_was_on_its_way_at_a_lock_is_neither_evidence_nor_learnt(desk):
    learning = start_learning(SimpleNamespace(learn=desk.feed.learn), {})
    desk.start_afresh()
    await send(desk, BLOCK, m.Break("restart"), BLOCK, m.State(STATISTICS_VERSION, 0, "active"))
    await until(desk.feed.fault)
    assert len(desk.watch.window.blocks()) == len(learning.blocks["rhythm"]) == 1


async def test_a_suspend_empties_the_window_although_the_reader_says_nothing(desk, monkeypatch):
    awake, sitting = clock.boot_seconds, desk.watch.sitting
    monkeypatch.setattr(clock, "boot_seconds", lambda: awake() + 5)
    assert (desk.watch.window.blocks(), desk.watch.sitting) == ([], sitting + 1)


@pytest.mark.parametrize("sums", [BLOCK.sums[1:], [math.nan] * STATISTICS], ids=["short", "not a number"])
async def test_a_malformed_block_is_named_and_empties_the_window(desk, sums):
    await send(desk, m.Sums(sums, BLOCK.counts, False))
    assert "malformed block" in await until(desk.feed.fault)
    assert not desk.watch.window.blocks()
