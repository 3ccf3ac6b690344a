"""The order of messages, for both roles, in one table. Both ends hold the same state after each message."""

import enum

from ppia.errors import ProtocolError
from ppia.wire import messages as m


class Role(enum.Enum):
    DEVICE = "device"
    CARRIER = "carrier"

    @property
    def peer(self) -> "Role":
        return Role.CARRIER if self is Role.DEVICE else Role.DEVICE


class State(enum.Enum):
    START = enum.auto()
    INVITED = enum.auto()
    OFFERED = enum.auto()
    ENROLLING = enum.auto()
    BEGUN = enum.auto()
    CHALLENGED = enum.auto()
    ANSWERED = enum.auto()
    PROBED = enum.auto()
    PROPOSED = enum.auto()
    COMPARING = enum.auto()
    CONSIDERING = enum.auto()
    RETIRING = enum.auto()
    DONE = enum.auto()
    FAILED = enum.auto()


FINAL = frozenset({State.DONE, State.FAILED})

# sender -> state -> message -> next state. Besides these, either role may send `error` in any state that is not final.
TRANSITIONS: dict[Role, dict[State, dict[type[m.Message], State]]] = {
    Role.DEVICE: {
        State.START: {
            m.Invite: State.INVITED,
            m.Renew: State.INVITED,
            m.Begin: State.BEGUN,
            m.Probe: State.PROBED,
            m.Propose: State.PROPOSED,
            m.Retire: State.RETIRING,
        },
        State.OFFERED: {m.Enrol: State.ENROLLING},
        State.CHALLENGED: {m.Response: State.ANSWERED},
        State.COMPARING: {m.Candidate: State.CONSIDERING},
    },
    Role.CARRIER: {
        State.INVITED: {m.Offer: State.OFFERED},
        State.ENROLLING: {m.Enrolled: State.DONE},
        State.BEGUN: {m.Challenge: State.CHALLENGED, m.Locked: State.DONE},
        State.ANSWERED: {m.Accept: State.DONE, m.Reject: State.DONE, m.Locked: State.DONE},
        State.PROBED: {m.Standing: State.DONE},
        State.PROPOSED: {m.Challenge: State.COMPARING, m.Locked: State.DONE},
        State.CONSIDERING: {m.Considered: State.DONE, m.Locked: State.DONE},
        State.RETIRING: {m.Retired: State.DONE},
    },
}


class LocalProtocolError(RuntimeError):
    """Our own code tried to send out of order: a bug, not the peer's fault."""


class Machine:
    """The state of one session, as one of its two ends sees it."""

    def __init__(self, role: Role) -> None:
        self.role = role
        self.state = State.START

    def _advance(self, sender: Role, kind: type[m.Message]) -> str | None:
        """Go to the next state. If the message is not allowed now, go to FAILED and return the reason."""
        before = self.state
        following = TRANSITIONS[sender].get(before, {}).get(kind)
        self.state = following or State.FAILED
        if following or (kind is m.Error and before not in FINAL):
            return None
        return f"the {sender.value} may not send {kind.__name__.lower()} in state {before.name}"

    def sent(self, kind: type[m.Message]) -> None:
        if complaint := self._advance(self.role, kind):
            raise LocalProtocolError(complaint)

    def received(self, kind: type[m.Message]) -> None:
        if complaint := self._advance(self.role.peer, kind):
            raise ProtocolError(complaint, "out-of-order")


def diagram() -> str:
    """The table as a Mermaid state diagram, as protocol_spec/ shows it."""
    arrows = [
        f"    {state.name} --> {following.name}: {sender.value} sends {kind.__name__.lower()}"
        for state in State
        for sender in Role
        for kind, following in TRANSITIONS[sender].get(state, {}).items()
    ]
    return "\n".join(["stateDiagram-v2", "    [*] --> START", *arrows])
