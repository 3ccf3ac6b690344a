"""What local programs may ask, and how the agent keeps them informed."""

from typing import Annotated, Any, get_args

import trio
from msgspec import Meta, Struct

from ppia.common.tasks import deadline
from ppia.decisions.judgement import PROFILE_AUDIENCE
from ppia.errors import BadInput, ProtocolError
from ppia.wire.channel import FrameStream
from ppia.wire.local import VERSION
from ppia.wire.messages import Label, from_document

REQUEST_SECONDS = 10.0
MAX_LEARN_SECONDS = 366 * 86400
_PROGRESS_SECONDS = 0.2


class _Request(Struct, frozen=True, forbid_unknown_fields=True, kw_only=True, tag_field="type", tag=str.lower):
    version: int


class Authenticate(_Request, frozen=True, kw_only=True):
    sample: dict[str, Any] | None = None
    audience: Label | None = None
    nonce: Label | None = None


class Enroll(_Request, frozen=True, kw_only=True):
    invitation: str
    profile: dict[str, Any] = {}
    learn: Annotated[float, Meta(gt=0, le=MAX_LEARN_SECONDS)] | None = None
    keep_carrier: bool = True
    keep_user: bool = True
    force: bool = False


class Sample(_Request, frozen=True, kw_only=True):
    sample: dict[str, Any] = {}


class Status(_Request, frozen=True, kw_only=True):
    pass


class Lock(_Request, frozen=True, kw_only=True):
    pass


class Learn(_Request, frozen=True, kw_only=True):
    pass


class Pause(_Request, frozen=True, kw_only=True):
    seconds: Annotated[float, Meta(gt=0, le=MAX_LEARN_SECONDS)]


class Resume(_Request, frozen=True, kw_only=True):
    pass


class Report(_Request, frozen=True, kw_only=True):
    pass


class Follow(_Request, frozen=True, kw_only=True):
    seen: dict[str, Any] | None = None


Request = Authenticate | Enroll | Sample | Status | Lock | Learn | Pause | Resume | Report | Follow
_TYPES: dict[str, type[Request]] = {kind.__name__.lower(): kind for kind in get_args(Request)}


def parse_request(document: dict[str, Any]) -> Request:
    if document.get("version") != VERSION:
        raise BadInput(f"this agent speaks version {VERSION} on its socket; upgrade it, or the client", "version")
    for name in ("audience", "nonce"):
        text = document.get(name)
        if isinstance(text, str) and not (1 <= len(text) <= 255 and text.isprintable()):
            raise BadInput(f"the {name} must be 1 to 255 printable characters")
    if document.get("audience") == PROFILE_AUDIENCE:
        raise BadInput(f"the audience {PROFILE_AUDIENCE} is reserved for the agent; name your application")
    return from_document(document, _TYPES)


async def receive_request(frames: FrameStream) -> Request:
    try:
        with deadline(REQUEST_SECONDS, "the request"):
            return parse_request(await frames.receive())
    except ProtocolError as error:
        raise BadInput(str(error), error.code) from None


class Caller:
    """Whoever waits for a request. This base class is nobody: the agent's own work after a learning period."""

    fraction = 0.0
    uid: int | None = None
    pid: int | None = None

    def advance(self, fraction: float) -> None:
        self.fraction = min(1.0, self.fraction + fraction)

    async def announce_deadline(self, seconds: float) -> None:
        """Tell the caller that the answer, or another deadline, will come within this time."""


class ConnectedCaller(Caller):
    def __init__(self, frames: FrameStream, uid: int, pid: int) -> None:
        self.uid, self.pid = uid, pid
        self._frames = frames
        self._sending = trio.Lock()

    async def _send(self, event: dict[str, Any]) -> None:
        async with self._sending:
            # Shielded, so that the end of the work cannot leave half an event before the result.
            with trio.move_on_after(REQUEST_SECONDS, shield=True):
                await self._frames.send(event)

    async def announce_deadline(self, seconds: float) -> None:
        await self._send({"type": "deadline", "seconds": float(seconds)})

    async def report_progress(self) -> None:
        reported = 0.0
        while True:
            await trio.sleep(_PROGRESS_SECONDS)
            if self.fraction != reported:
                reported = self.fraction
                await self._send({"type": "progress", "fraction": reported})
