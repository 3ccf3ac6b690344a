"""What the daemons know of a suite, and what a suite knows of the workers."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from ppia.features.shapes import Values

T = TypeVar("T")
R = TypeVar("R")

# One feature's part of a record, challenge, response or secret: named runs of fixed-width values.
Fields = dict[str, bytes]


class Compute(Protocol):
    """Runs picklable work elsewhere. `seconds` is a rough CPU estimate, for batching and progress."""

    async def call(self, work: Callable[[], R], seconds: float) -> R: ...

    async def map(self, work: Callable[[Sequence[T]], R], items: Sequence[T], seconds_each: float) -> list[R]:
        """Apply `work` to consecutive batches of `items`, and return a result for each batch."""

    async def gather(self, *tasks: Callable[[], Awaitable[Any]]) -> list[Any]: ...


class Cost(NamedTuple):
    """Rough upper bounds, from the policy alone: CPU seconds, and the bytes of any one message."""

    set_up: float
    device: float
    carrier: float
    message_bytes: int


class Session(NamedTuple):
    """What a response is bound to."""

    nonce: bytes
    device_key: bytes  # SHA-256 of the device's public key


class SetUp(NamedTuple):
    secrets: Fields  # stays on the device
    record: Fields  # goes to the carrier


class Pending(NamedTuple):
    """The carrier's side of one challenge. It checks one response and is then dropped."""

    challenge: Fields
    exponent: int  # θ·κ


class Suite(Protocol):
    """One feature's protocol. A refusal is a `ProtocolError`."""

    cost: Cost

    def set_up(self, key: bytes, profile: Values, advance: Callable[[float], None]) -> SetUp:
        """Device. One call, so that the primes never leave its process. Reports each fraction that it finishes."""

    async def blind(self, record: Fields, kappa: bytes, compute: Compute) -> Fields:
        """Carrier: check a new record, and return the form that is stored."""

    async def challenge(self, stored: Fields, kappa: bytes, compute: Compute) -> Pending:
        """Carrier, Step 1."""

    async def respond(
        self, key: bytes, secrets: Fields, session: Session, challenge: Fields, sample: Values, compute: Compute
    ) -> Fields:
        """Device, Step 2."""

    async def score(self, pending: Pending, session: Session, response: Fields, compute: Compute) -> int:
        """Carrier, Step 3."""
