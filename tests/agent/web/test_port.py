"""The web port of a real agent, with a real carrier whose audit log shows each attempt."""

import json
import os
import pwd
import socket
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psutil
import pytest

from ppia.errors import Denied
from ppia.verdict import verify
from ppia_agent.web.allowance import REQUESTS_A_MINUTE
from ppia_agent.web.handler import MAX_BODY_BYTES, MAX_CONNECTIONS
from tests.support import OWNER, attempts, eventually, operate
from tests.support.browsers import installed
from tests.support.verdicts import api_of, behave_as
from tests.support.web import FORBIDDEN, SHOP, ask, be_a_stranger, free_port, web_agent, web_config

BANK = "https://bank.example.org"
NOBODY = 65534
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")


@pytest.fixture(scope="module")
def agent(shared_sandbox, carrier):
    return web_agent(shared_sandbox, carrier, origins=(SHOP, BANK))


@pytest.fixture
def no_attempt(carrier, agent):
    before = len(attempts(carrier, agent.user))
    yield
    assert len(attempts(carrier, agent.user)) == before


def ask_as(uid, port):
    command = [installed("curl"), "-sS", "-H", f"Origin: {SHOP}", "-d", '{"nonce": "n"}', f"127.0.0.1:{port}/verdict"]
    return json.loads(subprocess.check_output(command, user=uid, env={}, timeout=60))


def ports_of(agent):
    return [tuple(each.laddr) for each in psutil.Process(agent.pid).net_connections() if each.status == "LISTEN"]


def test_the_audience_is_the_origin(carrier, agent):
    status, headers, document = ask(agent.port, origin=BANK, path=f"/verdict?audience={SHOP}", referer=SHOP)
    assert (status, document.keys(), document["decision"]) == (200, {"decision", "token"}, "accept")
    assert (headers["Access-Control-Allow-Origin"], headers["Cache-Control"]) == (BANK, "no-store")
    keys = api_of(carrier).keys()
    assert verify(document["token"], keys, audience=BANK, nonce="n-1", user=agent.user).device == agent.device
    with pytest.raises(Denied, match="audience"):
        verify(document["token"], keys, audience=SHOP, nonce="n-1", user=agent.user)
    assert document["token"] not in agent.log


@pytest.mark.parametrize("method", ["POST", "OPTIONS"])
@pytest.mark.parametrize(
    "changes",
    [
        {"origin": None},
        {"origin": "null"},
        {"origin": "ppia:watch"},
        {"origin": "https://sh0p.example.org"},
        {"origin": "http://shop.example.org"},
        {"origin": f"{SHOP}.other.example"},
        {"origin": f"{SHOP}:8443"},
        {"origin": ["https://other.example", SHOP]},
        {"host": "shop.example.org:{}"},
        {"host": "127.0.0.1.other.example:{}"},
        {"sec_fetch_mode": "navigate"},
        {"sec_fetch_mode": "no-cors"},
    ],
    ids=str,
)
def test_other_pages_get_one_bare_refusal(agent, no_attempt, method, changes):
    changes = {name: value.format(agent.port) if name == "host" else value for name, value in changes.items()}
    status, headers, document = ask(agent.port, method=method, **changes)
    assert (status, document) == (403, FORBIDDEN)
    assert not any(name.startswith("Access-Control") for name in headers)


@pytest.mark.parametrize(
    "body",
    [
        {"nonce": "n", "sample": OWNER},
        {"nonce": "n", "audience": BANK},
        {"nonce": ""},
        {"nonce": "n" * 256},
        {"nonce": "a\nb"},
        {"nonce": "\ud800"},
        {"nonce": 1},
        {},
        b'{"nonce": "\xff"}',
        b"[" * MAX_BODY_BYTES,
    ],
    ids=lambda body: ascii(body)[:30],
)
def test_a_page_can_send_a_nonce_and_nothing_else(agent, no_attempt, body):
    status, headers, document = ask(agent.port, body if isinstance(body, bytes) else json.dumps(body).encode())
    assert (status, headers["Access-Control-Allow-Origin"], document["error"]) == (400, SHOP, "invalid_request")


def test_the_limit_on_the_body(agent):
    body = json.dumps({"nonce": "é" * 255}).encode()
    assert ask(agent.port, body.ljust(MAX_BODY_BYTES)).status == 200
    assert ask(agent.port, body.ljust(MAX_BODY_BYTES + 1)).status == 413


def test_there_is_one_route(agent, no_attempt):
    assert (ask(agent.port, method="GET").status, ask(agent.port, path="/status").status) == (405, 404)


def test_a_preflight_allows_the_one_request(agent, no_attempt):
    status, headers, _ = ask(agent.port, b"", "OPTIONS", access_control_request_private_network="true")
    allowed = {name.removeprefix("Access-Control-Allow-"): value for name, value in headers.items() if "Allow" in name}
    assert (status, headers["Vary"]) == (200, "Origin")
    assert allowed == {"Origin": SHOP, "Methods": "POST", "Headers": "Content-Type", "Private-Network": "true"}


@needs_root
def test_another_user_gets_the_same_refusal(agent, no_attempt):
    assert ask_as(NOBODY, agent.port) == FORBIDDEN


@needs_root
def test_a_guarded_agent_serves_its_person_and_not_its_own_account(agent):
    usual = agent.config_path.read_text()
    agent.stop()
    agent.config_path.write_text(f'serves = "{pwd.getpwuid(NOBODY).pw_name}"\n{usual}')
    agent.start()
    try:
        assert (ask_as(NOBODY, agent.port)["decision"], ask_as(0, agent.port)) == ("accept", FORBIDDEN)
    finally:
        agent.stop()
        agent.config_path.write_text(usual)
        agent.start()


@needs_root
def test_another_users_idle_connections_take_no_place_of_the_persons(agent):
    with ExitStack() as stack:
        os.seteuid(NOBODY)
        try:
            idle = [stack.enter_context(socket.socket()) for _ in range(MAX_CONNECTIONS + 1)]
        finally:
            os.seteuid(0)
        for each in idle:
            each.settimeout(60)
            each.connect(("127.0.0.1", agent.port))
        assert ask(agent.port).status == 200
        assert idle[-1].recv(1) == b""  # it was one too many
        idle[0].setblocking(False)
        with pytest.raises(BlockingIOError):
            idle[0].recv(1)


def test_a_page_cannot_lock_the_owner_out(sandbox, carrier):
    agent = web_agent(sandbox, carrier)
    be_a_stranger(agent)
    assert agent.client.authenticate().decision == "reject"  # as sudo might, which pages must allow for
    with ThreadPoolExecutor(8) as threads:
        answers = list(threads.map(lambda _: ask(agent.port), range(8)))
    assert [(status, "token" in body) for status, _, body in answers] == [(403, True)] * 8
    agent.stop()
    agent.start()
    behave_as(agent, OWNER)
    assert ask(agent.port).status == 403
    assert len(attempts(carrier, agent.user)) == 3
    assert [row["device"] for row in operate(carrier, "events", "--type", "due")].count(agent.device) == 1
    assert "ppia auth" in agent.client.status()["web"]["problem"]
    assert agent.client.authenticate().accepted
    assert ask(agent.port).status == 200

    be_a_stranger(agent)
    for _ in range(3):
        ask(agent.port)
    behave_as(agent, OWNER)
    assert ask(agent.port).status == 403
    operate(carrier, "unlock", agent.device)
    assert ask(agent.port).status == 200
    operate(carrier, "revoke", agent.device)
    assert ask(agent.port)[::2] == (503, {"decision": "unavailable"})


def test_a_crowd_of_requests_leaves_the_carrier_to_others(sandbox, carrier):
    agent = web_agent(sandbox, carrier)
    with ThreadPoolExecutor(4) as threads:
        statuses = Counter(threads.map(lambda _: ask(agent.port).status, range(150)))
    assert statuses.keys() == {200, 429}
    assert len(attempts(carrier, agent.user)) == statuses[200] <= REQUESTS_A_MINUTE
    assert agent.client.authenticate().accepted


def test_what_costs_nothing_at_the_carrier_does_not_pause_pages(agent):
    behave_as(agent, {"sites": []})
    for status, _, body in (ask(agent.port) for _ in range(4)):
        assert (status, body["decision"], body.keys()) == (403, "reject", {"decision", "token"})
    behave_as(agent, OWNER)
    assert ask(agent.port).status == 200


def test_the_port_follows_the_config_and_waits_for_whoever_has_it(sandbox):
    def configure(text):
        agent.config_path.write_text(text)
        assert agent.reload() == "reloaded the configuration"

    first, second = free_port(sandbox), free_port(sandbox)
    agent = sandbox.agent(web_config(first, origins=[]))
    assert (ports_of(agent), agent.client.status()["web"]) == ([], None)
    configure(web_config(first))
    assert (ports_of(agent), ask(first).status) == ([("127.0.0.1", first)], 503)
    configure(web_config(first, [BANK]))
    assert ask(first).document == FORBIDDEN
    with socket.create_server(("127.0.0.1", second)):
        configure(web_config(second))
        assert ports_of(agent) == []
        assert f"port {second} cannot be opened" in agent.client.status()["web"]["problem"]
    eventually(lambda: ports_of(agent))
    assert ask(second).status == 503
    assert agent.client.status()["web"] == {"origins": [SHOP], "port": second, "problem": None}
    configure("")
    assert ports_of(agent) == []


def test_an_agent_without_pages_loads_no_http_parser():
    subprocess.run([sys.executable, "-c", "import sys, ppia_agent.server; sys.exit('h11' in sys.modules)"], check=True)
