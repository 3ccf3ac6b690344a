"""A program in the agent's place, whose answers a test writes."""

import socketserver
import threading
from contextlib import contextmanager, suppress

from ppia.wire.frames import HEADER_BYTES, decode_payload, encode_frame


def result(request, **fields):
    usual = {"audience": request["audience"], "nonce": request["nonce"], "warnings": []}
    return {"type": "result", "result": usual | fields}


def accept(request, token):
    return result(request, decision="accept", token=token)


class _Handler(socketserver.StreamRequestHandler):
    def handle(self):
        request = decode_payload(self.rfile.read(int.from_bytes(self.rfile.read(HEADER_BYTES))))
        self.server.requests.append(request)
        with suppress(ConnectionError):
            for event in self.server.answer(request):
                self.wfile.write(event if isinstance(event, bytes) else encode_frame(event))


@contextmanager
def stand_in(path, answer):
    """`answer` turns a request into events or bytes. The server has it as `answer`, and keeps the `requests`."""
    with socketserver.UnixStreamServer(str(path), _Handler) as server:
        server.answer, server.requests = answer, []
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()
