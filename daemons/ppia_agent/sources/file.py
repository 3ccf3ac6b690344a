"""The `file` source: values that another program, or the person, keeps in a file. `listing` knows the formats."""

import hashlib
from pathlib import Path
from typing import Self

from msgspec.structs import replace

from ppia.errors import BadInput
from ppia.inputs.tables import PREAMBLE_LINES
from ppia.inputs.text import read_bytes
from ppia.inputs.times import TimeReader
from ppia_agent.sources.base import Bookmark, Observation, RecordedSource, SourceFault, absolute, quoting_no_value
from ppia_agent.sources.listing import check_keys, count_entries, decoded, table_entries, text_entries

MAX_BYTES = 16 * 2**20
BOOKMARKED_LENGTH = 2**18  # A shorter text is quick to read whole.
_EXCERPT_LINES = 1000


def _bookmark(text: str) -> Bookmark:
    return Bookmark(len(text), hashlib.sha256(text.encode()).hexdigest())


def _excerpt(text: str) -> str:
    """Enough of a text to show its format: the top, where a header is, and lines from all over, up to the last."""
    lines = text.split("\n")
    last = lines.pop()  # It is empty, unless it is still being written.
    step = len(lines) // _EXCERPT_LINES + 1
    return "\n".join([*lines[:PREAMBLE_LINES], *lines[PREAMBLE_LINES::step], last])


class File(RecordedSource, frozen=True, kw_only=True, tag="file"):
    path: str
    key: str = ""
    columns: tuple[str, ...] = ()
    time_column: str | None = None
    time_format: str | None = None
    encoding: str | None = None

    def resolved(self, feature: str, folder: Path) -> Self:
        path = absolute(self.path, folder)
        if not self.columns and (self.time_column or path.lower().endswith((".csv", ".tsv"))):
            raise BadInput('a table needs the names of its columns that hold the value, such as columns = ["host"]')
        if self.time_format and self.columns and not self.time_column:
            raise BadInput('time_format needs the column of times that it describes, such as time_column = "date"')
        check_keys(self.time_format, self.encoding)
        return replace(self, path=path, key=self.key.strip() or feature)

    def files(self) -> list[Path]:
        return [Path(self.path)]

    def read(self, since: float, until: float) -> Observation:
        return self._count(self._text(), since, until)

    def read_with_bookmark(self, since: float, until: float) -> tuple[Observation, Bookmark | None]:
        text = self._text()
        observation = self._count(text, since, until)
        if len(text) < BOOKMARKED_LENGTH:
            return observation, None
        return observation, _bookmark(text)

    def read_additions(self, bookmark: Bookmark, since: float, until: float) -> Observation:
        text = self._text()
        earlier = text[: bookmark.length]
        if _bookmark(earlier) != bookmark:
            raise SourceFault(f"{self.path} was rewritten")
        # New lines cannot be read alone: the others give the header, and settle the order of day and month.
        excerpt = _excerpt(earlier)
        before = self._count(excerpt, since, until)
        after = self._count(excerpt + text[bookmark.length :], since, until)
        return Observation(after.counts - before.counts, self.path)

    def _text(self) -> str:
        with quoting_no_value():
            return decoded(read_bytes(Path(self.path), MAX_BYTES), self.path, self.encoding)

    def _count(self, text: str, since: float, until: float) -> Observation:
        times = TimeReader(until, self.time_format)
        if self.columns:
            entries = list(table_entries(text, self.path, self.columns, self.time_column))
        else:
            entries = text_entries(text, self.path, self.key, times)
        return count_entries(entries, self.path, since, until, times)
