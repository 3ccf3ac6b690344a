"""Text files, however they were saved.

UTF-8, UTF-16 and UTF-32 are recognised from a file's first bytes. A legacy code page cannot be recognised, so it is
never guessed: the caller names it, or the error says which line is not Unicode.
"""

import codecs
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ppia.errors import BadInput, os_reason

MAX_FILE_BYTES = 2**20
MAX_LINE_CHARS = 2**20

# UTF-32 comes before UTF-16, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class NotUnicode(BadInput):
    """A file is in some other encoding than the one that it was read with."""


def check_encoding(encoding: str) -> None:
    """Refuse a name that is not that of a text encoding."""
    try:
        b"text".decode(encoding, "replace")
    except (LookupError, ValueError):
        raise BadInput(f"encoding {encoding!r:.80} is unknown; use a name such as windows-1252 or shift_jis") from None


def is_unicode(text: str) -> bool:
    """False if `text` holds half of a surrogate pair, which is also how `decode_leniently` keeps a bad byte."""
    return text.encode(errors="ignore").decode() == text


def _encoding(head: bytes, named: str | None) -> str:
    """A byte-order mark outranks the encoding that was named, since the file may have been saved again since."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if named and codecs.lookup(named).name not in ("utf-16", "utf-32"):  # those two need their mark
        return named
    # Without a mark, UTF-16 shows in the zero byte that goes with each ASCII character.
    even, odd = head[0:512:2].count(0), head[1:512:2].count(0)
    if max(even, odd) * 4 > len(head[:512]):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def _lines(stream: io.BufferedReader, name: str, named: str | None = None) -> Iterator[str]:
    encoding = _encoding(stream.peek(512), named)
    # Escaping bad bytes, instead of failing inside a buffer, lets the error name their line.
    errors = "strict" if encoding.startswith(("utf-16", "utf-32")) else "surrogateescape"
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
            problem = f"not {named}" if named else "not UTF-8 or UTF-16, and its code page cannot be told"
            raise NotUnicode(f"{name}, line {max(number, 1)}: {problem}; save the file as UTF-8") from None


def _unreadable(path: Path, error: OSError) -> BadInput:
    return BadInput(f"cannot read {path}: {os_reason(error)}")


def decode_text(data: bytes, name: str, encoding: str | None = None) -> str:
    """Decode Unicode with or without a mark, or else `encoding`. Every line ending becomes a line feed."""
    return "".join(_lines(io.BufferedReader(io.BytesIO(data)), name, encoding))


def decode_leniently(data: bytes, encoding: str | None = None) -> str:
    """Decode a file of which only parts are needed. The caller checks those parts with `is_unicode`."""
    encoding = _encoding(data[:512], encoding)
    try:
        return data.decode(encoding, "surrogateescape")
    except UnicodeError:  # a broken UTF-16 character cannot be escaped
        return data.decode(encoding, "replace").replace("\ufffd", "\udcff")


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise _unreadable(path, error) from None
    if len(data) > limit:
        raise BadInput(f"{path} is larger than the limit of {limit} bytes")
    return data


def read_text(path: Path, limit: int = MAX_FILE_BYTES) -> str:
    return decode_text(read_bytes(path, limit), str(path))


def read_lines(path: Path) -> Iterator[str]:
    """Like `read_text`, a line at a time, for files of any length."""
    try:
        with path.open("rb") as file:
            yield from _lines(file, str(path))
    except OSError as error:
        raise _unreadable(path, error) from None


def read_packed_lines(path: Path) -> Iterator[str]:
    """Like `read_lines`, for a file that may be packed with xz or gzip. Its first bytes tell, whatever its name is."""
    import gzip
    import lzma
    import zlib

    try:
        with path.open("rb") as file:
            head = file.peek(6)
            unpacked: Any = file
            if head.startswith(b"\xfd7zXZ\0"):
                unpacked = io.BufferedReader(lzma.LZMAFile(file))  # noqa: SIM115 (closing `file` is enough)
            elif head.startswith(b"\x1f\x8b"):
                unpacked = io.BufferedReader(gzip.GzipFile(fileobj=file))
            yield from _lines(unpacked, str(path))
    except (EOFError, gzip.BadGzipFile, lzma.LZMAError, zlib.error):
        raise BadInput(f"{path} is a damaged or incomplete archive; copy it or pack it again") from None
    except OSError as error:
        raise _unreadable(path, error) from None
