"""Every state with every message, from either sender, as both roles see it."""

from pathlib import Path

import pytest

from ppia.errors import ProtocolError
from ppia.wire.messages import MESSAGE_TYPES
from ppia.wire.states import LocalProtocolError, Machine, Role, State, diagram

# Written out again here, so that the table is not its own judge.
ALLOWED = {
    ("START", "device", "invite"): "INVITED",
    ("START", "device", "renew"): "INVITED",
    ("INVITED", "carrier", "offer"): "OFFERED",
    ("OFFERED", "device", "enrol"): "ENROLLING",
    ("ENROLLING", "carrier", "enrolled"): "DONE",
    ("START", "device", "begin"): "BEGUN",
    ("BEGUN", "carrier", "challenge"): "CHALLENGED",
    ("BEGUN", "carrier", "locked"): "DONE",
    ("CHALLENGED", "device", "response"): "ANSWERED",
    ("ANSWERED", "carrier", "accept"): "DONE",
    ("ANSWERED", "carrier", "reject"): "DONE",
    ("ANSWERED", "carrier", "locked"): "DONE",
    ("START", "device", "probe"): "PROBED",
    ("PROBED", "carrier", "standing"): "DONE",
    ("START", "device", "propose"): "PROPOSED",
    ("PROPOSED", "carrier", "challenge"): "COMPARING",
    ("PROPOSED", "carrier", "locked"): "DONE",
    ("COMPARING", "device", "candidate"): "CONSIDERING",
    ("CONSIDERING", "carrier", "considered"): "DONE",
    ("CONSIDERING", "carrier", "locked"): "DONE",
    ("START", "device", "retire"): "RETIRING",
    ("RETIRING", "carrier", "retired"): "DONE",
}


@pytest.mark.parametrize("state", State)
@pytest.mark.parametrize("role", Role)
@pytest.mark.parametrize("sender", Role)
def test_every_message(state, role, sender):
    for name, kind in MESSAGE_TYPES.items():
        machine = Machine(role)
        machine.state = state
        step, complaint = (machine.sent, LocalProtocolError) if sender is role else (machine.received, ProtocolError)
        following = ALLOWED.get((state.name, sender.value, name))
        if following or (name == "error" and state.name not in ("DONE", "FAILED")):
            step(kind)
        else:
            with pytest.raises(complaint, match=f"may not send {name} in state {state.name}"):
                step(kind)
        assert machine.state.name == (following or "FAILED")


def test_the_spec_shows_the_diagram_of_this_table():
    assert f"```mermaid\n{diagram()}\n```" in (Path(__file__).parents[3] / "protocol_spec" / "README.md").read_text()
