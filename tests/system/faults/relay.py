"""A loopback relay that stops a connection at one turn of its conversation.

It cannot read TLS and need not: the two sides strictly take turns, so each change of direction is the next frame.
"""

import select
import socket
import threading
from contextlib import suppress

from ppia.wire.address import parse_address

HANDSHAKE = ("client-hello", "server-hello")
ENROLMENT = (*HANDSHAKE, "invite", "offer", "enrol", "enrolled")
AUTHENTICATION = (*HANDSHAKE, "begin", "challenge", "response", "decision")
REQUEST, ANSWER = 4, 5  # the turn on which the carrier commits, and the one that reports it
TIMEOUT = 60


class Trap:
    """Holds one turn back, whole or its second half, until it is released or cut."""

    def __init__(self, turn, midway):
        self.turn, self.midway = turn, midway
        self.turns_seen = 0
        self.sockets = {}
        self.passes = False
        self.sprung, self.decided, self.finished = threading.Event(), threading.Event(), threading.Event()

    def release(self):
        self.passes = True
        self.decided.set()

    def cut(self):
        self.decided.set()

    def hung_up(self, side):
        """While the turn is held: has the "device" or the "carrier" closed its connection?"""
        poller = select.poll()
        poller.register(self.sockets[side], select.POLLRDHUP)
        return bool(poller.poll(0))


def _receive(source):
    try:
        return source.recv(2**16)
    except OSError:
        return b""


def _converse(device, carrier, trap):
    speaker = None
    while ready := select.select([device, carrier], [], [], TIMEOUT)[0]:
        source = ready[0]
        sink = carrier if source is device else device
        if not (data := _receive(source)):
            return
        if source is not speaker:
            speaker = source
            trap.turns_seen += 1
            if trap.turns_seen - 1 == trap.turn:
                passed = len(data) // 2 if trap.midway else 0
                sink.sendall(data[:passed])
                data = data[passed:]
                trap.sprung.set()
                if not (trap.decided.wait(TIMEOUT) and trap.passes):
                    return
        sink.sendall(data)


class Relay:
    def __init__(self, target):
        self._target = parse_address(target)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._traps = []
        threading.Thread(target=self._accept, daemon=True).start()

    def trap(self, turn=None, midway=False):
        """For the next connection. Without a turn it only watches."""
        self._traps.append(trap := Trap(turn, midway))
        return trap

    def _accept(self):
        with suppress(OSError):
            while True:
                device, _ = self._listener.accept()
                trap = self._traps.pop(0) if self._traps else Trap(None, False)
                threading.Thread(target=self._serve, args=(device, trap), daemon=True).start()

    def _serve(self, device, trap):
        with suppress(OSError), device, socket.create_connection(self._target, TIMEOUT) as carrier:
            trap.sockets = {"device": device, "carrier": carrier}
            for each in (device, carrier):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with suppress(OSError):
                _converse(device, carrier, trap)
            # The carrier closes only after its last transaction, so `finished` means that the store is at rest.
            carrier.shutdown(socket.SHUT_WR)
            while _receive(carrier):
                pass
        trap.finished.set()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
