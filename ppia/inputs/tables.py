"""CSV tables as spreadsheets export them."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from ppia.errors import BadInput

_DELIMITERS = (",", ";", "\t", "|")
_PREAMBLE_LINES = 50
_SEPARATOR_HINT = re.compile(r"sep=(.)\s*")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table(NamedTuple):
    delimiter: str
    rows: Iterator[Row]  # begins with the row that `starts_table` chose


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _rows(lines: Iterable[str], delimiter: str, skipped: int, name: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if cells := _trimmed(cells):
                yield Row(skipped + reader.line_num, cells)
    except csv.Error as error:
        raise BadInput(f"{name}, line {skipped + reader.line_num}: {error}") from None


def read_table(lines: Iterable[str], name: str, starts_table: Callable[[list[str]], bool], expected: str) -> Table:
    """Find the delimiter and the first row that `starts_table`, passing over titles above it and blank rows."""
    rest = iter(lines)
    for skipped, line in enumerate(itertools.islice(rest, _PREAMBLE_LINES)):
        if _SEPARATOR_HINT.fullmatch(line):
            continue
        for delimiter in _DELIMITERS:
            if any(starts_table(row.cells) for row in _rows([line], delimiter, skipped, name)):
                return Table(delimiter, _rows(itertools.chain([line], rest), delimiter, skipped, name))
    raise BadInput(f"{name}: found no table in the first {_PREAMBLE_LINES} lines; expected {expected}")
