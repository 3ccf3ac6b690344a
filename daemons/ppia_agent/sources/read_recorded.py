"""The short-lived process that reads a recorded source, such as a browser's history, once.

The agent does not read these itself, for two reasons. A whole history, and the libraries that parse it, leave memory
when the process ends. And a read that is stuck, on a dead network mount for instance, can be killed.

The agent runs `command_line`, and decodes an `Answer` from its standard output.
"""

import pkgutil
import resource
import sys
import time

import msgspec
from msgspec import Struct

from ppia.inputs.text import is_unicode
from ppia_agent.sources.base import Bookmark, RecordedSource, bounded, explain


class Answer(Struct):
    detail: str  # what was read, or the fault
    counts: dict[str, int] | None = None  # None after a fault
    bookmark: Bookmark | None = None


def command_line(source: RecordedSource, span: float, after: Bookmark | None) -> list[str]:
    """The command that reads the last `span` seconds of a source, or only what was added `after` a bookmark."""
    # Naming the class lets the process import that one kind alone, so it starts quickly.
    kind = f"{type(source).__module__}:{type(source).__name__}"
    documents = [msgspec.json.encode(each).decode() for each in (source, span, after)]
    # -P keeps the current folder, whatever it is, off the import path.
    return [sys.executable, "-P", "-m", __name__, kind, *documents]


def _answer(kind: str, settings: str, span: float, after: Bookmark | None) -> Answer:
    try:
        now = time.time()
        source = msgspec.json.decode(settings, type=pkgutil.resolve_name(kind))
        bookmark = None
        if after:
            found = source.read_additions(after, now - span, now)
        else:
            found, bookmark = source.read_with_bookmark(now - span, now)
        # JSON can spell half of a surrogate pair, which could not be encoded in the answer.
        counts = {value: count for value, count in bounded(found.counts).items() if is_unicode(value)}
        return Answer(found.detail, counts, bookmark)
    except Exception as error:
        return Answer(explain(error))


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a core dump would be a copy of the history
    answer = _answer(
        sys.argv[1], sys.argv[2], float(sys.argv[3]), msgspec.json.decode(sys.argv[4], type=Bookmark | None)
    )
    answer.detail = answer.detail.encode(errors="replace").decode()  # it names a file, whose name may not be UTF-8
    sys.stdout.buffer.write(msgspec.msgpack.encode(answer))
