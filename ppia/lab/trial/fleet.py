"""What `ppia demo --fleet` does: an invented fleet on a real carrier, one real desk among them, and a takeover there.

The history is written by `ppia_demo.fleet`, in a process of its own. The takeover is live: invented keys go
through a real reader and agent, the carrier refuses them, and its alarm reaches a webhook that is served here.
"""

import json
import queue
import subprocess
import threading
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import islice
from typing import Any, NamedTuple

from ppia.errors import Unavailable
from ppia.lab.rhythm import invented
from ppia.lab.trial.daemon import failure, python_module
from ppia.lab.trial.replay import Desktop
from ppia.lab.trial.sandbox import Sandbox, TrialCarrier
from ppia.rhythm import PRESET
from ppia.rhythm.blocks import BLOCK_KEYS
from ppia.rhythm.model import SHIPPED_MODEL

DESKS = 40
LIVE_USER = "alice.ash"
_PATIENCE_SECONDS = 60


class Step(NamedTuple):
    words: str
    document: dict[str, Any] | None = None  # for `--json`


@contextmanager
def _webhook() -> Iterator[tuple[str, "queue.Queue[dict[str, Any]]"]]:
    """Its URL, and the bodies that it is sent. It checks no signature: examples/shop.py shows how to."""
    bodies: queue.Queue[dict[str, Any]] = queue.Queue()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            bodies.put(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(HTTPStatus.NO_CONTENT)
            self.end_headers()

        def log_message(self, format: str, *args: Any) -> None:
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/ppia", bodies
        finally:
            server.shutdown()


def _run(module: str, *arguments: Any) -> str:
    done = subprocess.run(python_module(module, *arguments), stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        raise failure(done.returncode, done.stderr)
    return done.stdout


def _start_carrier(sandbox: Sandbox, webhook: str) -> TrialCarrier:
    settings = {"console": sandbox.reserve_address(), "passed_checks": "daily", "workers": 1}
    carrier = sandbox.new_carrier(PRESET, settings | {"limits.per_device_per_minute": 0})
    (carrier.folder / "hook.secret").write_text(_run("ppia_carrier", "secret"))
    with carrier.config_path.open("a") as config:
        config.write(f'[[notify]]\nurl = "{webhook}"\nsecret_file = "hook.secret"\nevents = ["alarm"]\n')
    carrier.operate("init")
    _run("ppia_demo.fleet", carrier.config_path, DESKS)
    carrier.start()
    return carrier


def _type(desktop: Desktop, typist: invented.Typist, blocks: int) -> None:
    """Until the watch locks, or has checked this many blocks."""
    for _ in islice(desktop.type_by_checks(typist.keys(2 * (blocks + 1) * BLOCK_KEYS)), blocks):
        if desktop.locks:
            break


def _latest_by_state(carrier: TrialCarrier) -> dict[str, dict[str, Any]]:
    """Of the alarms that no operator had to mark."""
    return {alarm["state"]: alarm for alarm in carrier.operate("alarms") if alarm["because"] != "operator"}


def show_fleet() -> Generator[Step, None, None]:
    """All keeps running for as long as the caller holds the last step, and does not ask for another."""
    with Sandbox() as sandbox, _webhook() as (url, bodies):
        yield Step(f"Starting a carrier with {DESKS} invented desks and four weeks of invented history...")
        desktop = Desktop(sandbox, SHIPPED_MODEL)
        carrier = _start_carrier(sandbox, url)
        desktop.wait_until_ready()
        yield Step(f"One more desk is real: a keyboard reader and an agent, which learns the invented {LIVE_USER}.")
        owner, stranger = invented.Typist(invented.OWNER), invented.Typist(invented.STRANGER)
        desktop.enrol(carrier.invite(LIVE_USER)[0], owner.keys(2 * desktop.model.enough_blocks * BLOCK_KEYS))
        _type(desktop, owner, 12)
        yield Step("She works for a while, and leaves. An invented stranger types on...")
        _type(desktop, stranger, 20)
        try:
            body = bodies.get(timeout=_PATIENCE_SECONDS)
        except queue.Empty:
            raise Unavailable(f"no alarm reached the webhook in {_PATIENCE_SECONDS} seconds") from None
        yield Step(
            f"The watch locked, with a stand-in that cannot confirm it. The webhook was sent:\n\n  {json.dumps(body)}\n"
        )
        alarms = _latest_by_state(carrier)
        yield Step(
            "An alarm is open at first. It settles if the owner's typing follows, and needs an operator only if it "
            f"escalates. Two from the invented history:\n\n  {json.dumps(alarms['settled'])}\n"
            f"  {json.dumps(alarms['escalated'])}\n"
        )
        link, config = carrier.operate("console")[0]["link"], str(carrier.config_path)
        words = (
            f"The console is at this link, which signs one browser in:\n\n  {link}\n\n"
            f"Commands work too, such as: ppia-carrier alarms --config {config}\n"
            "Press Ctrl-C to stop, and to delete it all."
        )
        yield Step(words, {"link": link, "config": config, "webhook": body, "alarms": alarms})
