"""A web service that skips its second factor on a good verdict, and asks for it otherwise.

python examples/service.py --carrier https://localhost:7444 --ca ca.pem

It listens on loopback only. Its accounts are invented, and it "sends" a one-time code by printing it.
"""

import argparse
import json
import secrets
import sys
import time
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import Any, NamedTuple

from ppia.errors import PpiaError
from ppia.verdict import CarrierApi, verify

PASSWORDS = {"alice": "invented-for-alice", "bob": "invented-for-bob"}  # stands in for your first factor
STEP_SECONDS = 300
MAX_BODY_BYTES = 16384


class Refused(Exception):
    pass


class Step(NamedTuple):
    path: str
    user: str
    expires: float
    code: str = ""


def same(given: str, expected: str) -> bool:
    return secrets.compare_digest(given.encode(), expected.encode())


class SignIn:
    """Each step hands out a ticket that is good for one try at the next. The first ticket is also the nonce."""

    def __init__(self, carrier: CarrierApi, audience: str) -> None:
        self.carrier = carrier
        self.audience = audience
        self.steps: dict[str, Step] = {}

    def ask_for(self, path: str, user: str, code: str = "") -> dict[str, str]:
        ticket, now = secrets.token_hex(16), time.time()
        self.steps = {key: step for key, step in self.steps.items() if step.expires > now}
        self.steps[ticket] = Step(path, user, now + STEP_SECONDS, code)
        return {"next": path, "ticket": ticket}

    def spend(self, ticket: str, path: str) -> Step:
        step = self.steps.pop(ticket, None)
        if step is None or step.path != path or step.expires <= time.time():
            raise Refused("that ticket is spent or unknown; start again")
        return step

    def check_verdict(self, ticket: str, token: str) -> dict[str, str]:
        user = self.spend(ticket, "/verdict").user
        try:
            # A busy service would keep the keys, and fetch them again on the code "unknown-key".
            verify(token, self.carrier.keys(), audience=self.audience, nonce=ticket, user=user)
        except PpiaError as error:
            code = f"{secrets.randbelow(10**6):06}"
            print(f"Code for {user}: {code} (no good verdict: {error.code})", flush=True)
            return self.ask_for("/code", user, code)
        return {"signed_in": user, "by": "verdict"}

    def answer(self, path: str, form: Any) -> dict[str, str]:
        match path, form:
            case "/password", {"user": str(user), "password": str(password)}:
                if user not in PASSWORDS or not same(password, PASSWORDS[user]):
                    raise Refused("wrong user or password")
                return self.ask_for("/verdict", user)
            case "/verdict", {"ticket": str(ticket), "verdict": str(token)}:
                return self.check_verdict(ticket, token)
            case "/code", {"ticket": str(ticket), "code": str(code)}:
                step = self.spend(ticket, "/code")
                if not same(code, step.code):
                    raise Refused("wrong code; start again")
                return {"signed_in": step.user, "by": "code"}
        raise ValueError("not a step")


class Handler(BaseHTTPRequestHandler):
    sign_in: SignIn
    timeout = 10

    def do_POST(self) -> None:
        try:
            length = min(max(int(self.headers.get("Content-Length", 0)), 0), MAX_BODY_BYTES)
            status, answer = HTTPStatus.OK, self.sign_in.answer(self.path, json.loads(self.rfile.read(length)))
        except Refused as refusal:
            status, answer = HTTPStatus.FORBIDDEN, {"error": str(refusal)}
        except (ValueError, RecursionError):
            status, answer = HTTPStatus.BAD_REQUEST, {"error": "post the JSON that examples/client.py does"}
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def log_request(self, code: int | str = "-", size: int | str = "-") -> None:
        """Nothing, so that the codes stand out."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--carrier", required=True, help="the carrier's https:// port")
    parser.add_argument("--ca", required=True, help="a copy of the carrier's ca.pem")
    parser.add_argument("--port", type=int, default=8000, help="0 picks a free one")
    options = parser.parse_args()
    carrier = CarrierApi(options.carrier, options.ca)
    with HTTPServer(("127.0.0.1", options.port), Handler) as server:
        Handler.sign_in = SignIn(carrier, audience=f"http://127.0.0.1:{server.server_port}")
        print(f"Serving {Handler.sign_in.audience}", flush=True)
        server.serve_forever()


if __name__ == "__main__":
    try:
        main()
    except (PpiaError, OSError) as error:
        sys.exit(f"service: {error}")
    except KeyboardInterrupt:
        pass
