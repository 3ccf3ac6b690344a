"""An agent's end of the reader's socket, to see exactly what leaves the reader."""

import os
import socket

from ppia.lab.rhythm.invented import Typist
from ppia.lab.rhythm.keystrokes import completed_blocks, events
from ppia.rhythm.blocks import BLOCK_KEYS, Block
from ppia.wire.frames import FrameBuffer, encode_frame
from ppia_reader.messages import VERSION


def typing(seed, blocks=2):
    """Invented events that end with the one that completes a block, and the blocks that they make in plaintext."""
    keys = Typist(seed).keys(2 * (blocks + 1) * BLOCK_KEYS)
    completed = list(completed_blocks(keys))[:blocks]
    return list(events(keys))[: completed[-1].events], [each.block for each in completed]


class Listener:
    def __init__(self, reader, uid=None, pause=600.0, version=VERSION, **more):
        self.connection = socket.socket(socket.AF_UNIX)
        self.connection.settimeout(60)
        self.connection.connect(str(reader.socket_path))
        self.frames, self.heard, self.state = FrameBuffer(), [], {}
        self.send(type="hello", version=version, uid=os.geteuid() if uid is None else uid, pause=pause, **more)

    def send(self, **message):
        self.connection.sendall(encode_frame(message))

    def next(self):
        while (message := self.frames.next_document()) is None:
            data = self.connection.recv(2**16)
            assert data, "the reader hung up"
            self.frames.feed(data)
        self.heard.append(message)
        if message["type"] == "state":
            self.state = message
        return message

    def until(self, **wanted):
        while not wanted.items() <= (message := self.next()).items():
            pass
        return message

    def wait_for_state(self, **wanted):
        if not wanted.items() <= self.state.items():
            self.until(type="state", **wanted)
        return self

    def blocks(self, count):
        return [Block(each["sums"], each["counts"]) for each in (self.until(type="sums") for _ in range(count))]

    def restart(self):
        self.send(type="restart")
        self.until(type="break", cause="restart")
