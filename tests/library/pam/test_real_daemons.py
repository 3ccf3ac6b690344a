"""The real libpam, helper, agent and carrier together."""

import json

import pytest

from ppia.lab.trial.sandbox import UNLIMITED, Sandbox
from tests.library.pam.programs import Run
from tests.support import OWNER, SITES_POLICY, operate, start_carrier
from tests.support.pam_machine import ACCOUNT, ASK_PASSWORD, CONFIG, HELPER, PASSWORD, why_no_machine
from tests.support.stand_in import accept, stand_in
from tests.support.verdicts import behave_as, watching_agent

# These are enough sites for the agent to ask, so that it is the carrier which refuses.
STRANGER = {"sites": ["poker.example", "cars.example", "golf.example", "boats.example"]}


@pytest.fixture(scope="module")
def daemons():
    if reason := why_no_machine():
        pytest.skip(reason)
    with Sandbox() as sandbox:
        carrier = start_carrier(sandbox, SITES_POLICY, UNLIMITED)
        yield carrier, watching_agent(sandbox, carrier, "alice")


@pytest.fixture
def carrier(daemons, machine):
    machine.write("etc/jwks.json", json.dumps(operate(daemons[0], "jwks")[0]))
    return daemons[0]


@pytest.fixture
def agent(daemons, carrier, machine):
    behave_as(daemons[1], OWNER)
    machine.socket_path.symlink_to(daemons[1].socket_path)
    return daemons[1]


def admitted_and_prompted(machine, **changes):
    outcome = machine.attempt(**changes)
    return outcome.admitted, outcome.prompted


def test_after_a_refusal_sudo_asks_for_the_password_once(machine, programs, carrier, sandbox):
    agent = watching_agent(sandbox, carrier, "alice")  # The other tests need a device that was never refused.
    machine.socket_path.symlink_to(agent.socket_path)
    passes = Run(admitted=True, passwords=0, codes=0)
    asks_once = Run(admitted=True, passwords=1, codes=0)
    assert programs.sudo() == passes

    # The owner has a bad day. The refusal's ticket is confirmed, so that one password is all it costs.
    behave_as(agent, STRANGER)
    assert programs.sudo(PASSWORD) == asks_once
    behave_as(agent, OWNER)
    assert programs.sudo() == passes

    # A thief is refused, and then finds a sample that passes.
    behave_as(agent, STRANGER)
    assert not programs.sudo().admitted
    assert "the carrier did not recognise" in programs.shown
    behave_as(agent, OWNER)
    assert not programs.sudo("wrong").admitted
    assert programs.sudo(PASSWORD) == asks_once
    assert programs.sudo() == passes


def test_as_a_shortcut_a_broken_helper_leaves_the_password_working(machine, agent):
    machine.stack(f"auth sufficient pam_exec.so quiet {HELPER}", ASK_PASSWORD)
    machine.config.unlink()
    assert admitted_and_prompted(machine, password=PASSWORD) == (True, True)


def test_a_real_verdict_is_good_once_and_for_its_own_audience(machine, agent):
    tokens = []

    def relay(request, **changes):
        asked = {"audience": request["audience"], "nonce": request["nonce"]} | changes
        tokens.append(agent.client.authenticate(**asked).token)
        yield accept(request, tokens[-1])

    machine.socket_path.unlink()
    with stand_in(machine.socket_path, relay) as replaced:
        assert machine.attempt().admitted
        replaced.answer = lambda request: [accept(request, tokens[0])]
        assert machine.attempt().refused_for("another nonce")
        replaced.answer = lambda request: relay(request, audience="https://shop.example")
        assert machine.attempt().refused_for("another audience")


def test_another_users_verdict_is_refused(machine, agent):
    machine.write("etc/pam.toml", CONFIG.replace(f'{ACCOUNT} = "alice"', f'{ACCOUNT} = "bob"'))
    assert machine.attempt().refused_for("another user than 'bob'")


def test_the_saved_keys_outlast_a_rotation(machine, agent, carrier):
    operate(carrier, "rotate-key")
    assert machine.attempt().admitted


def test_a_revoked_device_is_refused(machine, carrier, sandbox):
    agent = watching_agent(sandbox, carrier, "alice")
    machine.socket_path.symlink_to(agent.socket_path)
    operate(carrier, "revoke", agent.device)
    assert machine.attempt().refused_for("revoked")


def test_a_stopped_carrier_lets_nobody_in(machine, agent, carrier):
    carrier.stop()
    try:
        assert machine.attempt().refused_for("cannot reach the carrier")
    finally:
        carrier.start()
