"""The short-lived process that reads a recorded source.

A whole history and the libraries that parse it leave memory with the process, and a stuck read can be killed.
"""

import resource
import sys
import time
from typing import Any

import msgspec
from msgspec import Struct

from ppia_agent.sources.base import explain
from ppia_agent.sources.browser import Browser
from ppia_agent.sources.calendar import Calendar
from ppia_agent.sources.file import File
from ppia_agent.sources.tally import bounded


class Answer(Struct):
    detail: str
    counts: dict[str, int] | None = None  # None after a fault


def _answer(settings: str, span: float) -> bytes:
    kinds: Any = Browser | Calendar | File
    try:
        now = time.time()
        counts, detail = msgspec.json.decode(settings, type=kinds).read(now - span, now)
        # Half a surrogate pair, which JSON can spell, is not text and could not be sent.
        sendable = {value: count for value, count in bounded(counts).items() if _is_text(value)}
        return msgspec.msgpack.encode(Answer(detail.encode(errors="replace").decode(), sendable))
    except Exception as error:
        return msgspec.msgpack.encode(Answer(explain(error)))


def _is_text(value: str) -> bool:
    return value.encode(errors="ignore").decode() == value


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a core dump would be a copy of the history
    sys.stdout.buffer.write(_answer(sys.argv[1], float(sys.argv[2])))
