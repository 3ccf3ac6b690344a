"""kill -9 at each step. `Rig.run` checks the store and both daemons afterwards; here is what each step must leave."""

import pytest

from tests.system.faults.faults import Kill, KillInside, KillWorkers
from tests.system.faults.relay import ANSWER, HANDSHAKE
from tests.system.faults.rig import TURNS

OPERATIONS = ("enrol", "replace", "stranger")
EACH_FRAME = pytest.mark.parametrize(
    ("operation", "turn"),
    [
        pytest.param(operation, turn, id=f"{operation}-{name}")
        for operation in OPERATIONS
        for turn, name in enumerate(TURNS[operation])
        if name not in HANDSHAKE
    ],
)


@EACH_FRAME
@pytest.mark.parametrize("victim", ["carrier", "agent"])
def test_a_killed_daemon_leaves_the_old_state_or_the_new(rig, victim, operation, turn):
    assert rig.run(operation, Kill(turn, victim)) == (False, turn == ANSWER)


@EACH_FRAME
def test_killed_workers_cost_the_caller_nothing(rig, operation, turn):
    assert rig.run(operation, KillWorkers(turn)) == (True, True)


@pytest.mark.parametrize("operation", [*OPERATIONS, "owner"])
def test_a_carrier_killed_inside_its_transaction_leaves_no_trace(rig, operation):
    assert rig.run(operation, KillInside("carrier")) == (False, False)


@pytest.mark.parametrize("operation", ["enrol", "replace"])
@pytest.mark.parametrize("write", [0, 1], ids=["unconfirmed", "confirmed"])
def test_an_agent_killed_while_saving_its_state_loses_no_key(rig, operation, write):
    assert rig.run(operation, KillInside("agent", write)) == (False, bool(write))
    assert [path.name for path in rig.agent.state_folder.iterdir()] == ["device.json"]
