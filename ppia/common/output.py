"""A command's standard output, which may be full, closed, or a pipe that nobody reads any more.

After `set_up`, a write that fails raises `CannotPrint`, whoever made it. That is no `OSError`, because click would end
the program silently for a broken pipe, with the exit status of a definite no.
"""

import io
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ppia.errors import Unavailable, os_reason

_STDOUT = 1


class CannotPrint(Unavailable):
    code = "output"

    def __init__(self, cause: OSError, outcome: str = "whatever the command changed stays changed") -> None:
        super().__init__(f"cannot print the result: {os_reason(cause)}; {outcome}")
        self.cause = cause


def abandon(descriptor: int) -> None:
    """Drop all further output. Python would otherwise try its buffer again as it exits, and exit with 120."""
    with Path(os.devnull).open("wb") as nowhere:
        os.dup2(nowhere.fileno(), descriptor)


@contextmanager
def _printing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        abandon(_STDOUT)
        raise CannotPrint(error) from None
    except KeyboardInterrupt:
        abandon(_STDOUT)  # Exiting would otherwise wait for the same slow reader.
        raise


class _StandardOutput(io.FileIO):
    def write(self, data: Any) -> int:
        with _printing():
            return os.write(_STDOUT, data)


def set_up() -> None:
    """Besides raising `CannotPrint`, standard output then behaves as standard error does by itself.

    Each line is written at once, also into a pipe, where a program may be waiting for it. And in a locale such as
    ISO-8859-1, the name Łucja is printed as \\u0141ucja.
    """
    encoding = "utf-8"
    if sys.stdout:
        encoding = sys.stdout.encoding
    else:
        # It was closed. A descriptor that refuses writes takes its number, before the next file that is opened does.
        os.dup2(os.open(os.devnull, os.O_RDONLY), _STDOUT)
    buffer = io.BufferedWriter(_StandardOutput(_STDOUT, "w", closefd=False))
    sys.stdout = io.TextIOWrapper(buffer, encoding, "backslashreplace", line_buffering=True)


def disk() -> int | None:
    """The file system's device number, if standard output is a regular file."""
    with suppress(io.UnsupportedOperation):
        status = os.fstat(sys.stdout.fileno())
        if stat.S_ISREG(status.st_mode):
            return status.st_dev
    return None


def make_sure() -> None:
    """For what cannot be printed again. A share may take a write, and only later say that it is full."""
    sys.stdout.flush()
    if disk() is not None:
        with _printing():
            os.fsync(sys.stdout.fileno())


@contextmanager
def listing() -> Iterator[None]:
    """Ends quietly if the reader leaves early, as `head` does. It also serves as a command's decorator.

    The command then exits with 0, so this is not for one whose exit status is a decision.
    """
    try:
        yield
    except CannotPrint as error:
        if not isinstance(error.cause, BrokenPipeError):
            raise
