"""The agent's one file: its keys and pinned policy, and nothing of the owner's behaviour."""

import hashlib
import time
from collections.abc import Callable
from pathlib import Path

import msgspec
import trio
from msgspec import Struct

from ppia.device.credentials import Credentials
from ppia.errors import Unavailable, os_reason
from ppia.files import write_atomically
from ppia.service.logs import log

VERSION = 1
FILE_NAME = "device.json"


class DamagedState(Unavailable):
    code = "damaged-state"


class State(Struct, frozen=True, kw_only=True):
    current: Credentials | None = None
    # Enrolments that were sent but not acknowledged, oldest first. The carrier may have committed one of them.
    unconfirmed: tuple[Credentials, ...] = ()
    # Set while a learning period runs, so that a restarted agent can say that it was lost.
    learning_since: float | None = None


class _Header(Struct):
    version: int


class _File(Struct):
    version: int
    sha256: str
    state: msgspec.Raw


def _encode(state: State) -> bytes:
    body = msgspec.json.encode(state)
    return msgspec.json.encode(_File(VERSION, hashlib.sha256(body).hexdigest(), msgspec.Raw(body))) + b"\n"


def _decode(data: bytes, path: Path) -> State:
    try:
        version = msgspec.json.decode(data, type=_Header).version
        if version > VERSION:
            raise Unavailable(f"{path} has format version {version}, from a newer ppia; upgrade ppia", "version")
        file = msgspec.json.decode(data, type=_File)
        if hashlib.sha256(file.state).hexdigest() != file.sha256:
            raise ValueError("checksum")
        return msgspec.json.decode(file.state, type=State)
    except (msgspec.DecodeError, ValueError, RecursionError):
        raise DamagedState(f"{path} is damaged; restore it, or enrol again with a new invitation") from None


class StateFile:
    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self._writing = trio.Lock()
        self._parsed: tuple[bytes, State] | None = None

    def read(self) -> State:
        """From the disk each time, so that a repaired file needs no restart."""
        try:
            data = self.path.read_bytes()
        except FileNotFoundError:
            return State()
        except OSError as error:
            raise Unavailable(f"cannot read {self.path}: {os_reason(error)}; check its owner", "state") from None
        if self._parsed is None or self._parsed[0] != data:
            self._parsed = data, _decode(data, self.path)
        return self._parsed[1]

    def read_or_empty(self) -> State:
        try:
            return self.read()
        except DamagedState:
            return State()

    def _replace(self, change: Callable[[State], State]) -> None:
        try:
            state = self.read()
        except DamagedState:
            aside = self.path.with_name(f"{FILE_NAME}.damaged-{time.time_ns()}")
            write_atomically(aside, self.path.read_bytes())
            log.warning("kept the damaged state as %s", aside)
            state = State()
        write_atomically(self.path, _encode(change(state)))

    async def update(self, change: Callable[[State], State]) -> None:
        async with self._writing:
            try:
                await trio.to_thread.run_sync(self._replace, change)
            except OSError as error:
                raise Unavailable(
                    f"cannot write {self.path}: {os_reason(error)}; fix that and try again", "state"
                ) from None
