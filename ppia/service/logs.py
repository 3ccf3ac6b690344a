"""The daemons' log: one line for each event, on standard error.

Under systemd a line starts with its priority, and the journal adds the time. Elsewhere it starts with the time and the
level. Control characters are escaped, so nobody can forge a line with a name that they choose, and Python escapes on
standard error whatever the locale cannot write.
"""

import json
import logging
import os
import re
import sys
import traceback
from pathlib import Path

from ppia.common.clock import timestamp
from ppia.errors import first_cause, printable

log = logging.getLogger("ppia")

_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}


class _LineFormatter(logging.Formatter):
    def __init__(self) -> None:
        super().__init__()
        stream = os.fstat(sys.stderr.fileno())
        self._journal = os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"

    def format(self, record: logging.LogRecord) -> str:
        message = printable(record.getMessage(), 2000)
        if self._journal:
            return f"<{_PRIORITIES.get(record.levelno, 2)}>{message}"
        return f"{timestamp(record.created)} {record.levelname.lower()}: {message}"


def field(text: str) -> str:
    """Somebody else's text as the value in a line of key=value, written so that it cannot pose as further fields."""
    if text.isprintable() and text != "-" and not re.search(r"""[ ="'\\]""", text):
        return text
    # Quotes alone would not do: a reader may miss them, and grep does. Fields are marked by "=" and two spaces.
    quoted = json.dumps(text, ensure_ascii=False).replace("=", "\\u003d").replace("  ", " \\u0020")
    return printable(quoted, 10_000)


def start_logging(verbose: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_LineFormatter())
    logging.basicConfig(handlers=[handler], level=logging.WARNING)
    logging.captureWarnings(True)
    logging.raiseExceptions = False  # If the log's disk is full, a traceback for each lost line would not help.
    log.setLevel(logging.DEBUG if verbose else logging.INFO)


def log_bug(error: BaseException) -> None:
    """Say what was raised and where, but not its text, which might quote an element or a secret."""
    error = first_cause(error)
    places = [f"{Path(frame.filename).name}:{frame.lineno}" for frame in traceback.extract_tb(error.__traceback__)]
    log.error("internal error: %s at %s", type(error).__name__, " > ".join(places[-8:]))
