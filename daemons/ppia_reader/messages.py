"""All that passes between the reader and an agent, as frames on the reader's Unix socket.

The agent opens with `Hello`. No message has room for a key or for the time of one.
"""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import DecodeError, Meta, Struct, msgpack

from ppia.errors import BadInput
from ppia.rhythm.blocks import Cause

VERSION = 3
SYSTEM_SOCKET = Path("/run/ppia-keyboard.sock")
SHORTEST_PAUSE = 0.1


def activity_interval(pause: float) -> float:
    """Activity is reported on a coarse, fixed beat, so that the reports do not time any key."""
    return min(5.0, pause / 4)


Presence = Literal["active", "locked", "away", "elsewhere", "absent", "unknown"]
Blindness = Literal["no-keyboard", "unreadable", "grabbed"]


class _Message(Struct, frozen=True, tag_field="type", tag=str.lower):
    pass


class Hello(_Message, frozen=True):
    version: int
    uid: Annotated[int, Meta(ge=0, lt=2**32)]  # the person whom this agent serves
    pause: Annotated[float, Meta(ge=SHORTEST_PAUSE, le=2**32)]  # this many idle seconds are a break
    restores_space: bool = False  # see `BlockMaker.restore_space`. To change it, the agent says `Hello` again


class Restart(_Message, frozen=True):
    """The agent has emptied its window, so the unfinished block must go too. The answer is `Break("restart")`."""


class Forgotten(_Message, frozen=True):
    """The answer to `Sleep`: no process of this agent's holds any typing."""


class State(_Message, frozen=True):
    """Sent after `Hello` and whenever it changes."""

    statistics: int  # the version of what a block's sums mean
    keyboards: int
    session: Presence  # that of the agent's person, who has "elsewhere" one on another seat only, and "absent" none
    blindness: Blindness | None = None  # why somebody could type unseen
    open_console: bool = False  # The person is also logged in on a text console.
    past_the_lock: bool = False  # That console is the active session, while the person's screen is locked.


class Activity(_Message, frozen=True):
    """A key or a pointer moved since the last beat."""


class Sums(_Message, frozen=True):
    """One finished block."""

    sums: list[float]
    counts: list[Annotated[int, Meta(ge=0, le=2**32)]]
    across_a_pause: bool


class Unjudged(_Message, frozen=True):
    """About a block's worth of keys gave too little to judge."""

    cause: Cause


class Break(_Message, frozen=True):
    """Whoever types next may be someone else."""

    cause: Literal["pause", "session", "restart"]


class Opened(_Message, frozen=True):
    """What opened a locked screen, if the input shows that. It precedes the new `State`, or the answer to `Restart`."""

    by: Literal["password", "touch"]


class Sleep(_Message, frozen=True):
    """The machine goes to sleep as soon as every agent has answered `Forgotten`."""


class Refusal(_Message, frozen=True):
    detail: str


FromReader = State | Activity | Sums | Unjudged | Break | Opened | Sleep | Refusal
Request = Hello | Restart | Forgotten


def frame(message: FromReader) -> bytes:
    payload = msgpack.encode(message)
    return len(payload).to_bytes(4) + payload


def take_request(received: bytearray) -> Request | None:
    """Remove the first whole frame that an agent has sent. For so few, `ppia.wire` would be much to audit."""
    end = 4 + int.from_bytes(received[:4])
    if len(received) < min(end, 256):
        return None
    try:
        request: Request = msgpack.decode(received[4:end], type=Request)
    except (DecodeError, UnicodeError) as error:
        raise BadInput(f"the agent's message is malformed: {error}") from None
    del received[:end]
    return request
