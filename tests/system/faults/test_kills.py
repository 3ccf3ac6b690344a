"""kill -9 at each step. `Rig.run` checks the store and both daemons afterwards; here is what each step must leave."""

import pytest

from tests.system.faults.faults import Kill, KillInside, KillWorkers
from tests.system.faults.relay import ANSWER, HANDSHAKE, REQUEST
from tests.system.faults.rig import TURNS, open_rig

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


@pytest.fixture(scope="module")
def renewing(tmp_path_factory):
    """A rig whose device is due after one refusal, and the file that is its source."""
    source = tmp_path_factory.mktemp("renewal") / "sites.txt"
    source.touch()
    with open_rig({"renew_after": 1}, f'[sources.sites]\nkind = "file"\npath = "{source}"\nhistory = "7d"') as rig:
        yield rig, source


@pytest.mark.parametrize(
    ("fault", "committed"),
    [
        *((Kill(turn, "agent"), turn == ANSWER) for turn in range(len(HANDSHAKE), ANSWER + 1)),
        *((Kill(turn, "carrier"), turn == ANSWER) for turn in (REQUEST, ANSWER)),
        (KillInside("carrier"), False),
        (KillInside("agent", 0), False),
        (KillInside("agent", 1), True),
    ],
    ids=str,
)
def test_a_crash_during_a_renewal_leaves_the_old_profile_or_the_new(renewing, fault, committed):
    rig, source = renewing
    assert rig.renew(fault, source) == committed
