"""Text files, however they were saved."""

import codecs
import io
from collections.abc import Iterator
from pathlib import Path

from ppia.errors import BadInput, os_reason

MAX_FILE_BYTES = 2**20
MAX_LINE_CHARS = 2**20

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:512:2].count(0), head[1:512:2].count(0)
    if max(even, odd) * 4 > len(head[:512]):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def _lines(stream: io.BufferedReader, name: str) -> Iterator[str]:
    encoding = _encoding(stream.peek(512))
    # Escaping bad bytes, instead of failing inside a buffer, lets the error name their line.
    errors = "surrogateescape" if encoding == "utf-8-sig" else "strict"
    number = 0
    with io.TextIOWrapper(stream, encoding, errors) as text:
        try:
            while line := text.readline(MAX_LINE_CHARS + 1):
                number += 1
                if len(line) > MAX_LINE_CHARS:
                    raise BadInput(f"{name}, line {number}: longer than the limit of {MAX_LINE_CHARS} characters")
                if "\0" in line:
                    raise BadInput(f"{name} is not a text file; export it as UTF-8 text")
                line.encode()
                yield line.lstrip("\ufeff")
        except UnicodeError:
            raise BadInput(
                f"{name}, line {max(number, 1)}: not UTF-8 or UTF-16, and its code page cannot be told; "
                "save the file as UTF-8"
            ) from None


def _unreadable(path: Path, error: OSError) -> BadInput:
    return BadInput(f"cannot read {path}: {os_reason(error)}")


def decode_text(data: bytes, name: str) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a mark; every line ending becomes a line feed."""
    return "".join(_lines(io.BufferedReader(io.BytesIO(data)), name))


def read_text(path: Path, limit: int = MAX_FILE_BYTES) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise _unreadable(path, error) from None
    if len(data) > limit:
        raise BadInput(f"{path} is larger than the limit of {limit} bytes")
    return decode_text(data, str(path))


def read_lines(path: Path) -> Iterator[str]:
    """Like `read_text`, a line at a time, for files of any length."""
    try:
        with path.open("rb") as file:
            yield from _lines(file, str(path))
    except OSError as error:
        raise _unreadable(path, error) from None
