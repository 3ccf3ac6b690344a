"""What the carrier tells others of, and the words for it. Nothing here does I/O.

Each kind of event is a `Payload` below, whose fields are the event's further keys. `store/events.py` gives one its
id, time, user and device, and from then on it is an `Event`. The audit log is the full record, for whoever goes
looking. Events are the few things that somebody should hear of without looking.
"""

from collections.abc import Callable
from datetime import datetime
from typing import Any, Literal, NamedTuple

from msgspec import Struct

from ppia.common.clock import describe_duration, timestamp
from ppia.decisions.alarms import Because, DecidedBy, LockOutcome
from ppia.decisions.renewal import Reason

RETIRED = "retired by the device"  # the reason of a revocation that no operator asked for


class Payload(Struct, frozen=True, omit_defaults=True, tag_field="type", tag=str.lower):
    pass


class Alarm(Payload, frozen=True):
    decided_by: DecidedBy
    lock: LockOutcome
    locked: bool | None  # None if nobody can tell
    happened: str


class AlarmSettled(Payload, frozen=True, tag="alarm-settled"):
    alarm: int  # the id of its `alarm` event
    because: Because
    happened: str  # the alarm's own time
    by: str | None = None  # the operator


class AlarmEscalated(Payload, frozen=True, tag="alarm-escalated"):
    alarm: int
    because: Because
    happened: str
    by: str | None = None


class Silent(Payload, frozen=True):
    last_heard: str


class Heard(Payload, frozen=True):
    pass


class Enrolled(Payload, frozen=True):
    again: bool
    renewed_by: str | None = None  # the application, if this was a renewal


class Due(Payload, frozen=True):
    because: Reason


class InvitationExpired(Payload, frozen=True, tag="invitation-expired"):
    learning: int | None  # in per cent, if a device had begun


class ProfileAdded(Payload, frozen=True, tag="profile-added"):
    profile: str
    approved: bool  # by an operator. One that its score alone admitted earns no verdict


class ProfileWaiting(Payload, frozen=True, tag="profile-waiting"):
    profile: str


class Paused(Payload, frozen=True):
    seconds: int
    happened: str


class Resumed(Payload, frozen=True):
    happened: str


class Lockout(Payload, frozen=True):
    of: Literal["watch", "verdicts"]
    seconds: int


class Revoked(Payload, frozen=True):
    reason: str | None = None


class Trouble(Payload, frozen=True):
    detail: str  # in the device's own words
    happened: str


class Test(Payload, frozen=True):
    pass


TYPES = tuple(str(kind.__struct_config__.tag) for kind in Payload.__subclasses__())
URGENT = ("alarm", "alarm-escalated")  # These go first in a receiver's queue, and are the last to give way.

LOCK_WORDS = {
    "locked": "The screen was locked.",
    "partial": "The screen was locked, but a text console is still logged in.",
    "requested": "A lock was asked for, but nothing confirmed it.",
    "failed": "The lock failed, so the screen may still be open.",
    "none": "The screen was not locked, as the agent is set not to.",
    "unknown": "The agent has not said whether it locked the screen.",
}

# By an alarm's state and its `because`.
OUTCOME_WORDS = {
    ("settled", "rhythm"): "The typing that followed was recognised.",
    ("settled", "operator"): "An operator marked it as the owner's.",
    ("escalated", "operator"): "An operator marked it as a stranger's.",
    ("escalated", "owner"): "Somebody at the desk reported that it was not the owner.",
    ("escalated", "lock-failed"): LOCK_WORDS["failed"],
    ("escalated", "not-opened"): "Nobody opened the screen within two minutes, as its owner would have.",
    ("escalated", "unanswered"): "Nothing that followed showed that it was the owner.",
}

DUE_WORDS = {
    "refused": (
        "Its latest verdicts were all refused, so it is due to enrol again. "
        "The owner's habits may have changed, or somebody else may have the device."
    ),
    "outdated": "It enrolled under another shape or rhythm model than the policy's, so it is due to enrol again.",
}


class Event(NamedTuple):
    id: int
    at: float
    type: str
    user: str | None
    device: str | None
    details: dict[str, Any]  # the payload's fields, and the device's `host` if it has reported one

    @property
    def happened_at(self) -> float:
        """`at` is when the carrier heard of it, which for news from offline can be days later."""
        if "happened" in self.details:
            return datetime.fromisoformat(self.details["happened"]).timestamp()
        return self.at

    def document(self) -> dict[str, Any]:
        head = {"id": self.id, "time": timestamp(self.at), "type": self.type}
        return head | {"user": self.user, "device": self.device} | self.details

    def sentence(self, quote: Callable[[str], str] = str) -> str:
        """What happened, without to whom. `quote` is applied to whatever a device chose."""
        details = self.details
        match self.type:
            case "alarm":
                who = "The carrier" if details["decided_by"] == "carrier" else "The agent alone"
                return f"{who} did not recognise the typing. {LOCK_WORDS[details['lock']]}"
            case "alarm-settled" | "alarm-escalated":
                state = self.type.removeprefix("alarm-")
                return f"Alarm {details['alarm']} has {state}. {OUTCOME_WORDS[state, details['because']]}"
            case "silent":
                return f"Nothing has been heard from the device since {details['last_heard'][:10]}."
            case "heard":
                return "The device has been heard from again."
            case "due":
                return DUE_WORDS[details["because"]]
            case "enrolled" if "renewed_by" in details:
                return f"The device renewed its profile, after a second factor at {quote(details['renewed_by'])}."
            case "enrolled":
                return "The device enrolled again." if details["again"] else "The device enrolled."
            case "invitation-expired":
                learnt = details["learning"]
                return "An invitation expired " + ("unused." if learnt is None else f"with {learnt}% learnt.")
            # A profile's name is hexadecimal, and is left unquoted so that it can be copied into a command.
            case "profile-added" if details["approved"]:
                return f"The further profile {details['profile']} was approved, and earns verdicts."
            case "profile-added":
                return (
                    f"The further profile {details['profile']} was added for the watch. "
                    "It earns no verdict until an operator approves it."
                )
            case "profile-waiting":
                return f"The further profile {details['profile']} was proposed, and is not used without approval."
            case "paused":
                return f"The watch was paused for {describe_duration(details['seconds'])}."
            case "resumed":
                return "The watch was resumed."
            case "lockout":
                what = "watch checks" if details["of"] == "watch" else "verdicts"
                return f"After too many failures, {what} are locked out for {describe_duration(details['seconds'])}."
            case "revoked" if details.get("reason") == RETIRED:
                return "The device retired its own key. Unless 'ppia-agent guard' did that, somebody else had the key."
            case "revoked":
                return "The device was revoked." if self.device else "The user was revoked, and had no device."
            case "trouble":
                return f"The agent reports trouble: {quote(details['detail'])}"
            case "test":
                return "This is a test. Nothing has happened."
        return f"A newer carrier wrote an event of the type {quote(self.type)}; see 'ppia-carrier events --json'."
