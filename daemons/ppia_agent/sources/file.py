"""Values that another program, or the person, keeps in a file."""

from pathlib import Path
from typing import Self

from msgspec.structs import replace

from ppia.errors import BadInput
from ppia.inputs.text import read_text
from ppia_agent.sources.base import RecordedSource, Seen, absolute, quoting_no_value
from ppia_agent.sources.listing import count_entries, table_entries, text_entries

MAX_BYTES = 16 * 2**20


class File(RecordedSource, frozen=True, kw_only=True, tag="file"):
    path: str
    key: str = ""
    columns: tuple[str, ...] = ()
    time_column: str | None = None

    def settled(self, feature: str, folder: Path) -> Self:
        path = absolute(self.path, folder)
        if not self.columns and (self.time_column or path.lower().endswith((".csv", ".tsv"))):
            raise BadInput('a table needs the names of its columns that hold the value, such as columns = ["host"]')
        return replace(self, path=path, key=self.key.strip() or feature)

    def files(self) -> list[Path]:
        return [Path(self.path)]

    def read(self, since: float, until: float) -> Seen:
        with quoting_no_value():
            text = read_text(Path(self.path), MAX_BYTES)
        if self.columns:
            entries = table_entries(text, self.path, self.columns, self.time_column)
            return count_entries(entries, self.path, since, until)
        return count_entries(text_entries(text, self.path, self.key), self.path, since, until)
