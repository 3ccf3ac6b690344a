"""A program's side of the agent's Unix socket, as protocol_spec/local-socket.md defines it.

This module finds the socket, and follows one request to its answer. The callers do the reading and writing, so that the
blocking client, the asynchronous one and the PAM helper can all share it.
"""

import os
import pwd
import socket
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ppia.errors import BadInput, Denied, PpiaError, ProtocolError, Unavailable
from ppia.wire.frames import HEADER_BYTES, MAX_FRAME_BYTES, FrameBuffer, encode_frame

VERSION = 1
SYSTEM_SOCKETS = Path("/run/ppia")
# Until the agent names its own deadline. It may first have to be started by the service manager.
FIRST_ANSWER_SECONDS = 30.0
# Added to the agent's deadline, so that the client never gives up before the agent has answered.
MARGIN_SECONDS = 5.0
_LONGEST_SECONDS = 30 * 86400
_ERRORS: dict[int, type[PpiaError]] = {Denied.exit_status: Denied, BadInput.exit_status: BadInput}


def state_folder() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "ppia"


def personal_socket() -> Path:
    """Where an agent that a person starts by hand listens."""
    runtime = os.environ.get("XDG_RUNTIME_DIR")
    return (Path(runtime) / "ppia" if runtime else state_folder()) / "agent.sock"


def system_socket(user: str) -> Path:
    return SYSTEM_SOCKETS / f"{user}.sock"


def find_socket() -> Path:
    if given := os.environ.get("PPIA_SOCKET"):
        return Path(given)
    try:
        system = system_socket(pwd.getpwuid(os.geteuid()).pw_name)
    except KeyError:
        return personal_socket()
    return system if os.access(system, os.F_OK) else personal_socket()


def peer_uid(get_option: Callable[[int, int, int], bytes]) -> int:
    """From a Unix socket's `getsockopt`. The kernel gives a pid, a uid and a gid, of four bytes each."""
    return int.from_bytes(get_option(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)[4:8], sys.byteorder)


def peer_pid(get_option: Callable[[int, int, int], bytes]) -> int:
    return int.from_bytes(get_option(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)[:4], sys.byteorder)


class Exchange:
    """One request and the events that answer it."""

    def __init__(
        self, kind: str, fields: dict[str, Any], timeout: float | None, progress: Callable[[float], None] | None = None
    ) -> None:
        try:
            self.request = encode_frame({"version": VERSION, "type": kind, **fields})
        except (TypeError, ValueError):
            raise BadInput("values must be lists of valid text and numbers") from None
        if len(self.request) > HEADER_BYTES + MAX_FRAME_BYTES:
            raise BadInput(f"the request is past the limit of {MAX_FRAME_BYTES} bytes; send fewer values", "too-large")
        self._progress = progress
        self._frames = FrameBuffer()
        self._began = time.monotonic()
        self._limit = self._began + (_LONGEST_SECONDS if timeout is None else timeout)
        self._due = self._began + FIRST_ANSWER_SECONDS

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    def seconds_left(self) -> float:
        """Raises once there are none."""
        left = min(self._due, self._limit) - time.monotonic()
        if not left > 0:
            raise self.timed_out()
        return left

    def timed_out(self) -> Unavailable:
        return Unavailable(f"the agent gave no answer in {self.elapsed:.0f} seconds; see its log", "timeout")

    def feed(self, data: bytes) -> dict[str, Any] | None:
        """The result, once it has come."""
        if not data:
            raise Unavailable("the agent hung up without an answer; see its log, and try again", "disconnected")
        self._frames.feed(data)
        while (event := self._frames.next_document()) is not None:
            match event:
                case {"type": "result", "result": dict(result)}:
                    return result
                case {"type": "error", "code": str(code), "detail": str(detail), "status": int(status)}:
                    raise _ERRORS.get(status, Unavailable)(detail, code)
                case {"type": "deadline", "seconds": float(seconds) | int(seconds)}:
                    self._due = time.monotonic() + seconds + MARGIN_SECONDS
                case {"type": "progress", "fraction": float(fraction)}:
                    if self._progress:
                        self._progress(fraction)
                case {"type": "result" | "error" | "deadline"}:
                    raise ProtocolError("the agent's answer is malformed; check that this is a ppia agent's socket")
        return None
