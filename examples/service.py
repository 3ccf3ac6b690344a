"""A shop's sign-in page, which skips its one-time code on a good verdict and asks for the code otherwise.

python examples/service.py --carrier https://localhost:7444 --ca ca.pem

It listens on loopback only. The shop and its accounts are invented, and it "sends" a code by printing it. `SignIn` is
the part to learn from, with page/page.js on the browser's side. client.py signs in from a terminal instead.

With --webhook-secret it also takes the carrier's events at /events, and signs a person out everywhere on an alarm or a
revocation. That needs `pip install standardwebhooks`.
"""

import argparse
import json
import re
import secrets
import ssl
import sys
import threading
import time
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, NamedTuple

from ppia.errors import Denied, PpiaError
from ppia.verdict import CarrierApi, verify

PASSWORDS = {"alice": "invented-for-alice", "bob": "invented-for-bob"}  # stands in for your first factor
FIRST_ADDRESS = "12 Invented Lane, Exampleton"
STEP_SECONDS = 300
STAMPS_KEPT = 5  # for each person, who may have several devices
MAX_BODY_BYTES = 16384

HERE = Path(__file__).resolve().parent
FILES = {
    "/": (HERE / "page" / "index.html", "text/html"),
    "/page.css": (HERE / "page" / "page.css", "text/css"),
    "/page.js": (HERE / "page" / "page.js", "text/javascript"),
    "/ppia.js": (HERE.parent / "js" / "ppia.js", "text/javascript"),
}


class Refused(Exception):
    pass


class Step(NamedTuple):
    """Something that a person has begun: signing in, or moving their deliveries to `new_address`."""

    path: str  # where its ticket may be spent
    user: str
    expires: float
    code: str = ""
    cookie: str = ""  # of the browser that began it; client.py has none
    new_address: str | None = None
    stamp: str | None = None  # from the denial that led to `code`, and kept only if that code is given


def same(given: str, expected: str) -> bool:
    return secrets.compare_digest(given.encode(), expected.encode())


class SignIn:
    """Each step hands out a ticket that is good for one try at the next. The ticket for /verdict is also the nonce.

    A page sends its nonce to whatever listens on the agent's port, so a ticket works only with its browser's cookie.
    These tickets are the shop's own. The carrier's ticket, which it signs for a refusal, arrives here as a `token`.
    """

    def __init__(self, carrier: CarrierApi, audience: str) -> None:
        self.carrier = carrier
        self.audience = audience
        self.steps: dict[str, Step] = {}
        self.sessions: dict[str, dict[str, str]] = {}  # by cookie: who is signed in, and by what
        self.addresses = dict.fromkeys(PASSWORDS, FIRST_ADDRESS)
        self.stamps: dict[str, list[str]] = {user: [] for user in PASSWORDS}
        self.events_seen: set[int] = set()

    def ask_for(
        self,
        path: str,
        user: str,
        code: str = "",
        cookie: str = "",
        new_address: str | None = None,
        stamp: str | None = None,
    ) -> dict[str, str]:
        ticket, now = secrets.token_hex(16), time.time()
        self.steps = {key: step for key, step in self.steps.items() if step.expires > now}
        self.steps[ticket] = Step(path, user, now + STEP_SECONDS, code, cookie, new_address, stamp)
        return {"next": path, "ticket": ticket}

    def spend(self, ticket: str, path: str, cookie: str = "") -> Step:
        step = self.steps.pop(ticket, None)
        if step is None or step.path != path or step.expires <= time.time() or not same(cookie, step.cookie):
            raise Refused("that ticket is spent or unknown; start again")
        return step

    def check_verdict(self, ticket: str, token: str, cookie: str = "") -> dict[str, str]:
        step = self.spend(ticket, "/verdict", cookie)
        try:
            # A busy service would keep the keys, and fetch them again on the code "unknown-key".
            keys = self.carrier.keys()
            verify(token, keys, audience=self.audience, nonce=ticket, user=step.user, stamps=self.stamps[step.user])
        except PpiaError as error:
            code = f"{secrets.randbelow(10**6):06}"
            print(f"Code for {step.user}: {code} (no good verdict: {error.code if token else 'none'})", flush=True)
            stamp = error.stamp if isinstance(error, Denied) else None
            return self.ask_for("/code", step.user, code, cookie, step.new_address, stamp)
        return self.finish(step, "verdict")

    def check_code(self, ticket: str, code: str, cookie: str = "") -> dict[str, str]:
        step = self.spend(ticket, "/code", cookie)
        if not same(code, step.code):
            raise Refused("wrong code; start again")
        stamps = self.stamps[step.user]
        if step.stamp and step.stamp not in stamps:
            self.stamps[step.user] = [*stamps, step.stamp][-STAMPS_KEPT:]
        return self.finish(step, "code")

    def reset_second_factor(self, user: str) -> None:
        """Stands in for a move to a new phone. Whoever has the old one must keep nothing that its codes have earned."""
        self.stamps[user] = []
        self.end_steps(user)

    def end_steps(self, user: str) -> None:
        self.steps = {ticket: step for ticket, step in self.steps.items() if step.user != user}

    def finish(self, step: Step, by: str) -> dict[str, str]:
        if step.new_address is None:
            return {"signed_in": step.user, "by": by}
        self.addresses[self.signed_in(step.cookie)] = step.new_address
        return {"address": step.new_address, "by": by}

    def signed_in(self, cookie: str) -> str:
        if cookie not in self.sessions:
            raise Refused("you are signed out; sign in again")
        return self.sessions[cookie]["signed_in"]

    def hear(self, event: dict[str, Any]) -> None:
        """A locked screen does not end a stranger's session here, as he may have copied its cookie.

        An event can come twice, and the second must not sign out an owner who has come back meanwhile.
        """
        user, event_id = event["data"]["user"], event["data"]["id"]
        if event["type"] in ("alarm", "revoked") and event_id not in self.events_seen:
            self.events_seen.add(event_id)
            self.sessions = {cookie: each for cookie, each in self.sessions.items() if each["signed_in"] != user}
            self.end_steps(user)

    def answer(self, path: str, form: Any, cookie: str = "") -> dict[str, str]:
        match path, form:
            case "/password", {"user": str(user), "password": str(password)}:
                if user not in PASSWORDS or not same(password, PASSWORDS[user]):
                    raise Refused("wrong user or password")
                return self.ask_for("/verdict", user, cookie=cookie)
            case "/address", {"address": str(address)} if address.strip():
                # Someone else may have sat down since the sign-in, so a sensitive action asks again.
                return self.ask_for("/verdict", self.signed_in(cookie), cookie=cookie, new_address=address)
            case "/verdict", {"ticket": str(ticket), "verdict": str(token)}:
                return self.check_verdict(ticket, token, cookie)
            case "/code", {"ticket": str(ticket), "code": str(code)}:
                return self.check_code(ticket, code, cookie)
            case "/retry", {"ticket": str(ticket)}:
                step = self.spend(ticket, "/code", cookie)
                return self.ask_for("/verdict", step.user, cookie=cookie, new_address=step.new_address)
            case "/account", {}:
                session = self.sessions.get(cookie)
                return {**session, "address": self.addresses[session["signed_in"]]} if session else {}
            case "/new-phone", {}:
                self.reset_second_factor(self.signed_in(cookie))
                del self.sessions[cookie]
                return {}
            case "/sign-out", {}:
                self.sessions.pop(cookie, None)
                return {}
        raise ValueError("not a step")


class Handler(BaseHTTPRequestHandler):
    sign_in: SignIn
    agent_ports: list[int]
    webhook: Any = None  # a standardwebhooks.Webhook
    one_at_a_time = threading.Lock()  # stands in for your database's transactions
    timeout = 10

    def handle(self) -> None:
        with suppress(OSError):  # browsers drop the connections that they opened just in case
            super().handle()

    def cookie(self) -> str:
        found = re.search(r"(?:^|; )session=([0-9a-f]{32})(?:;|$)", self.headers.get("Cookie", ""))
        return found[1] if found else ""

    def reply(self, status: HTTPStatus, body: bytes, content_type: str, new_cookie: str = "") -> None:
        # A page with a Content-Security-Policy must allow the agent's address, or the browser blocks the request.
        agents = " ".join(f"http://127.0.0.1:{port}" for port in self.agent_ports)
        policy = f"default-src 'self'; connect-src 'self' {agents}; img-src data:; frame-ancestors 'none'"
        self.send_response(status)
        self.send_header("Content-Type", f"{content_type}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", policy)
        self.send_header("Cache-Control", "no-store")
        if new_cookie:
            secure = "; Secure" if self.sign_in.audience.startswith("https:") else ""
            self.send_header("Set-Cookie", f"session={new_cookie}; Path=/; HttpOnly; SameSite=Lax{secure}")
        self.end_headers()
        self.wfile.write(body)

    def do_GET(self) -> None:
        if (path := self.path.partition("?")[0]) not in FILES:
            self.reply(HTTPStatus.NOT_FOUND, b"Not found\n", "text/plain")
            return
        file, content_type = FILES[path]
        body = file.read_bytes().replace(b"$AGENT_PORTS", json.dumps(self.agent_ports).encode())
        self.reply(HTTPStatus.OK, body, content_type, "" if self.cookie() or path != "/" else secrets.token_hex(16))

    def take_event(self, body: bytes) -> None:
        try:
            event = self.webhook.verify(body, dict(self.headers))
        except Exception:  # The library lets a malformed header raise other errors than its own.
            self.reply(HTTPStatus.UNAUTHORIZED, b"That is not signed with our secret\n", "text/plain")
            return
        with self.one_at_a_time:
            self.sign_in.hear(event)
        self.reply(HTTPStatus.OK, b"", "text/plain")

    def do_POST(self) -> None:
        status, new_cookie = HTTPStatus.OK, ""
        try:
            length = min(max(int(self.headers.get("Content-Length", 0)), 0), MAX_BODY_BYTES)
            if self.path == "/events" and self.webhook:
                self.take_event(self.rfile.read(length))
                return
            form = json.loads(self.rfile.read(length))
            with self.one_at_a_time:
                answer = self.sign_in.answer(self.path, form, self.cookie())
                if "signed_in" in answer and self.path != "/account":
                    new_cookie = secrets.token_hex(16)  # a fresh one, in case somebody planted the old
                    self.sign_in.sessions[new_cookie] = answer
        except Refused as refusal:
            status, answer = HTTPStatus.FORBIDDEN, {"error": str(refusal)}
        except (ValueError, RecursionError):
            status, answer = HTTPStatus.BAD_REQUEST, {"error": "post the JSON that examples/client.py does"}
        self.reply(status, json.dumps(answer).encode(), "application/json", new_cookie)

    def log_message(self, format: str, *args: Any) -> None:
        """Nothing, so that the codes stand out."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--carrier", required=True, help="the carrier's https:// port")
    parser.add_argument("--ca", required=True, help="a copy of the carrier's ca.pem")
    parser.add_argument("--port", type=int, default=8000, help="0 picks a free one")
    parser.add_argument("--tls", nargs=2, metavar=("CERTIFICATE", "KEY"), help="serve HTTPS with these PEM files")
    parser.add_argument("--origin", help="the site's address in a browser, if it is not 127.0.0.1 and the port")
    parser.add_argument("--agent-port", type=int, action="append", help="default 7445; give one for each person")
    parser.add_argument("--webhook-secret", type=Path, metavar="FILE", help="a copy of [[notify]]'s secret_file")
    options = parser.parse_args()
    if options.webhook_secret:
        try:
            from standardwebhooks import Webhook
        except ImportError:
            parser.error("--webhook-secret needs a library: pip install standardwebhooks")
        Handler.webhook = Webhook(options.webhook_secret.read_text().strip())
    carrier = CarrierApi(options.carrier, options.ca)
    with ThreadingHTTPServer(("127.0.0.1", options.port), Handler) as server:
        if options.tls:
            context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
            try:
                context.load_cert_chain(*options.tls)
            except OSError as error:
                parser.error(f"--tls needs a certificate and then its key, both as PEM files: {error}")
            server.socket = context.wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
        # The audience is fixed here. Taken from a request's Host or Origin, it would be the phisher's to choose.
        origin = options.origin or f"{'https' if options.tls else 'http'}://127.0.0.1:{server.server_port}"
        Handler.sign_in = SignIn(carrier, audience=origin.rstrip("/"))
        Handler.agent_ports = options.agent_port or [7445]
        print(f"Serving {Handler.sign_in.audience}", flush=True)
        server.serve_forever()


if __name__ == "__main__":
    try:
        main()
    except (PpiaError, OSError) as error:
        sys.exit(f"service: {error}")
    except KeyboardInterrupt:
        pass
