"""A receiver of events on loopback, which a test can make slow or broken."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from standardwebhooks import Webhook

from ppia.decisions.judgement import WATCH_AUDIENCE
from ppia.lab.trial.sandbox import toml_text
from ppia.wire import messages as m
from tests.support import eventually

SECRET = "whsec_" + "aW52ZW50ZWQsIGFuZCBvbmx5IGZvciB0aGUgdGVzdHMu"
WATCH = m.Begin(WATCH_AUDIENCE, "n")
WATCHED_POLICY = '[features.sites]\nkind = "set"\nsize = 5\nat_least = 3\nwatch_at_least = 2\n'


def news(number, kind="alarm", ago=0, **fields):
    usual = {"decided_by": "carrier", "lock": "locked"} if kind == "alarm" else {}
    return m.News(number, int(time.time() - ago), kind, **usual | fields)


def notify(carrier, *tables):
    """Write the carrier's config with these `[[notify]]` tables. A webhook gets `SECRET`."""
    (carrier.folder / "hook.secret").write_text(SECRET + "\n")
    signed = ({"secret_file": "hook.secret"} | table if "format" not in table else table for table in tables)
    text = toml_text(carrier.settings) + "".join("[[notify]]\n" + toml_text(table) for table in signed)
    carrier.config_path.write_text(text)


class Request(NamedTuple):
    path: str
    headers: dict
    body: bytes
    status: int
    at: float


class Receiver(ThreadingHTTPServer):
    def __init__(self, context=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        if context:
            self.socket = context.wrap_socket(self.socket, server_side=True)
        self.url = f"{'https' if context else 'http'}://127.0.0.1:{self.server_port}/hook-password"
        self.requests, self.status_for = [], lambda body: 204
        self.reason = b""
        self.answer_headers = {"Location": "/elsewhere"}
        self.may_answer = threading.Event()
        self.may_answer.set()
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def __exit__(self, *exception):
        self.may_answer.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, request, client_address):
        """A carrier that was killed has left."""

    def webhooks(self, kind=None):
        """The bodies that were accepted, each verified by the format's own library."""
        bodies = [Webhook(SECRET).verify(each.body, each.headers) for each in self.requests if each.status < 300]
        return [body for body in bodies if kind in (None, body["type"])]

    def wait_for(self, kind):
        return eventually(lambda: self.webhooks(kind))[0]

    def ids(self):
        return [json.loads(each.body)["data"]["id"] for each in self.requests]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        status = self.server.status_for(body)
        self.server.requests.append(Request(self.path, dict(self.headers), body, status, time.monotonic()))
        self.server.may_answer.wait(120)
        self.send_response(status)
        for name, value in self.server.answer_headers.items():
            self.send_header(name, value)
        self.end_headers()
        if status >= 300:
            self.wfile.write(self.server.reason)

    def log_message(self, format, *args):
        pass
