"""Similarity tables, from a CSV file or from rows in the policy."""

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path

from ppia.errors import BadInput
from ppia.features.normalise import normalise_text
from ppia.features.similarity import MAX_CLOSENESS, MAX_TABLE_ROWS, Table
from ppia.inputs.numbers import parse_whole
from ppia.inputs.tables import read_table
from ppia.inputs.text import read_text


def _is_row(cells: list[str]) -> bool:
    """Titles and headers do not end in a number. A row with a bad number still counts, so that it is reported."""
    return len(cells) >= 3 and cells[2].lstrip("+-.,−")[:1].isdigit() and ";" not in cells[0] and "\t" not in cells[0]


def _file_rows(path: Path) -> Iterable[tuple[str, Sequence[object]]]:
    lines = read_text(path).split("\n")
    table = read_table(lines, str(path), _is_row, "rows of x, y and a whole number l")
    first = next(table.rows)
    above = [number for number, line in enumerate(lines[: first.line - 1], 1) if _columns(line, table.delimiter) >= 3]
    if len(above) > 1:  # one is the header; another is a row that would be dropped in silence
        raise BadInput(f"{path}, line {above[-1]}: the third column must be a whole number")
    return ((f"{path}, line {row.line}", row.cells) for row in itertools.chain([first], table.rows))


def _columns(line: str, delimiter: str) -> int:
    return 0 if line.startswith("#") else sum(bool(cell.strip('" ')) for cell in line.split(delimiter))


def load_table(source: Path | list[list[object]], same: int | None) -> Table:
    rows = _file_rows(source) if isinstance(source, Path) else ((f"row {n}", row) for n, row in enumerate(source, 1))
    pairs: dict[tuple[str, str], int] = {}
    for where, cells in rows:
        try:
            if len(cells) != 3:
                raise BadInput(f"expected x, y and l, found {len(cells)} columns; quote a value that has a comma")
            x, y = sorted(map(normalise_text, cells[:2]))
            closeness = parse_whole(cells[2])
            if not x:
                raise BadInput("x or y is empty")
            if not (x == y) <= closeness <= MAX_CLOSENESS:
                raise BadInput(f"l must be 0 to {MAX_CLOSENESS}, and above 0 between a value and itself")
            if pairs.setdefault((x, y), closeness) != closeness:
                raise BadInput(f"this pair already has l = {pairs[x, y]}; a row counts in both directions")
            if len(pairs) > MAX_TABLE_ROWS:
                raise BadInput(f"the table is past the limit of {MAX_TABLE_ROWS} rows")
        except BadInput as error:
            raise BadInput(f"{where}: {error}") from None
    kept = tuple((x, y, closeness) for (x, y), closeness in sorted(pairs.items()) if closeness)
    return Table(kept, same or max([1, *pairs.values()]))
