"""The messages between device and carrier, in version 1 of the protocol.

A peer refuses any key that it does not know. An optional key is therefore left out while it has its default, and the
carrier sends one only to a device that asked for it.
"""

from collections.abc import Collection, Mapping, Sized
from typing import Annotated, Any, Self, TypeVar, get_args

import msgspec
from msgspec import Meta, Struct

from ppia.errors import ProtocolError
from ppia.features.policy import Policy, PolicyShape, SuiteName
from ppia.suites.interface import Fields

ALPN = "ppia/1"
# What a peer may send before it is known, and the allowance for a larger message's names and headers.
SMALL_FRAME_BYTES = 4096

S = TypeVar("S")
Bytes32 = Annotated[bytes, Meta(min_length=32, max_length=32)]
Label = Annotated[str, Meta(pattern=r"\A[^\x00-\x1f\x7f-\x9f]{1,255}\Z")]
Seconds = Annotated[int, Meta(ge=0, le=2**40)]


class _Message(Struct, frozen=True, forbid_unknown_fields=True, tag_field="type", tag=str.lower):
    pass


class Terms(Struct, frozen=True):
    """Enough of the rule for a device to tell that a profile or a sample has too few values ever to pass."""

    weights: dict[str, int]
    needed: int
    fewest: dict[str, int]  # The fewest values with which each feature could pass a verdict.

    @classmethod
    def of(cls, policy: Policy) -> Self:
        thresholds = policy.rule.thresholds
        fewest = {name: shape.fewest_values(thresholds[name]) for name, shape in policy.shape.features.items()}
        return cls(policy.rule.weights, policy.rule.needed, fewest)

    def too_few(self, values: Mapping[str, Sized]) -> list[str]:
        """The features that have too few values to pass, whatever the values are."""
        return [name for name in values if len(values[name]) < self.fewest.get(name, 1)]

    def can_pass_without(self, failing: Collection[str]) -> bool:
        return sum(weight for name, weight in self.weights.items() if name not in failing) >= self.needed


class Invite(_Message, frozen=True, omit_defaults=True):
    """The device starts to enrol, with an invitation's token and a certificate request for its new key."""

    token: Bytes32
    request: bytes
    terms: bool = False


class Offer(_Message, frozen=True, omit_defaults=True):
    """The carrier tells an invited device what to enrol."""

    user: Label
    certificate: bytes
    policy: Label
    shape: PolicyShape
    weights: dict[str, int]
    needed: int
    expires_in: Seconds
    terms: Terms | None = None


class Enrol(_Message, frozen=True):
    """The device's encrypted profile."""

    features: dict[str, Fields]


class Enrolled(_Message, frozen=True):
    """The carrier has stored the profile."""

    device: Label


class Begin(_Message, frozen=True):
    """The device asks to be checked, on behalf of an application."""

    audience: Label
    nonce: Label


class Challenge(_Message, frozen=True):
    """Step 1: the stored profile, disguised anew."""

    nonce: Bytes32
    suite: SuiteName
    policy: Label
    features: dict[str, Fields]


class Response(_Message, frozen=True):
    """Step 2: the device's answer, made from its sample."""

    features: dict[str, Fields]


class Accept(_Message, frozen=True):
    """The sample passed. The token is the signed verdict."""

    token: Annotated[str, Meta(pattern=r"\A[A-Za-z0-9_.-]{1,8192}\Z")]


class Reject(_Message, frozen=True):
    """The sample did not pass."""

    # As long as the token would have been, so that the size of the last frame does not tell the network the decision.
    blank: Annotated[str, Meta(max_length=8192)] = ""


class Locked(_Message, frozen=True):
    """The device has failed too often, and must wait."""

    retry_after: Seconds


class Probe(_Message, frozen=True, omit_defaults=True):
    """The device asks how it stands with the carrier. This spends no attempt."""

    terms: bool = False


class Standing(_Message, frozen=True, omit_defaults=True):
    """The answer to a probe."""

    device: Label
    locked_for: Seconds
    outdated: bool
    time: Seconds
    terms: Terms | None = None


class Error(_Message, frozen=True):
    """Either side ends the session without a decision."""

    code: Annotated[str, Meta(pattern=r"\A[a-z-]{1,32}\Z")]
    detail: Annotated[str, Meta(max_length=1000)]


Message = (
    Invite
    | Offer
    | Enrol
    | Enrolled
    | Begin
    | Challenge
    | Response
    | Accept
    | Reject
    | Locked
    | Probe
    | Standing
    | Error
)
MESSAGE_TYPES: dict[str, type[Message]] = {kind.__name__.lower(): kind for kind in get_args(Message)}


def to_document(message: Struct) -> dict[str, Any]:
    document: dict[str, Any] = msgspec.to_builtins(message, builtin_types=(bytes,))
    return document


def from_document(document: dict[str, Any], types: Mapping[str, type[S]]) -> S:
    name = document.get("type")
    if not isinstance(name, str) or name not in types:
        raise ProtocolError("a frame has no known message type", "unknown-message")
    try:
        return msgspec.convert(document, types[name], builtin_types=(bytes,))
    except msgspec.ValidationError as error:
        raise ProtocolError(f"the {name} message is malformed: {error}") from None
