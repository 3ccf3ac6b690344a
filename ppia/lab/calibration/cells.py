"""Splitting the cells of a table of records into values, for `ppia calibrate`.

People put several values in one cell with any separator, and a comma or a space may also be part of a value. So the
separator is chosen once for each column, from the cells at its top. `cell_reader` is the way in.
"""

import itertools
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from ppia.errors import BadInput
from ppia.features.normalise import normalise_text
from ppia.features.sets import SimilarityShape
from ppia.features.shapes import Shape
from ppia.features.similarity import H3, Grid, Radius
from ppia.features.vector import VectorShape
from ppia.inputs.documents import parse_json
from ppia.inputs.numbers import is_number, number_reader

CellReader = Callable[[str], Sequence[object]]

_PLAIN = r"[|;\n]"  # the separators that are never part of a value
_ANY = r"[|;,\s]"
_BETWEEN_PAIRS = (r"[|\n]", _PLAIN, r"(?<=\))[\s,;]*(?=\()", r"(?<![\s,])\s+(?![\s,])", r",\s+")
_ADDRESS = re.compile(r"(?=.*[^\W\d]|.*:|.*\..*\.)[\w-]+([.:][\w-]+)+\.?")
_NUMERIC = re.compile(r"[0-9]+([-,][0-9]+)*")
_LIST = re.compile(r"""\[\s*(["'\[0-9-].*)?\]""", re.DOTALL)
_LIST_OF_PAIRS = re.compile(r"""\[\s*["'\[\]]""")
# Brackets around a whole cell, perhaps after the word with which R, Python, NumPy or SQL makes a list.
_ENCLOSED = re.compile(r"(c|list|character|numeric|integer|set|frozenset|array|ARRAY|@)?([({\[].*[)}\]])", re.DOTALL)
_PAIR = re.compile(r"[(\[]\s*-?[0-9.]+\s*,\s*-?[0-9.]+\s*[)\]]")
_DEPTH = dict.fromkeys("({[", 1) | dict.fromkeys(")}]", -1)


class ColumnTop(NamedTuple):
    """What the first rows of a table show of one feature."""

    cells: Sequence[str]
    delimiter: str  # the table's
    one_value_each: bool  # whether the table's layout gives each value a cell of its own


def _split(separator: str, cell: str) -> list[str]:
    return [part.strip() for part in re.split(separator, cell) if part.strip()]


def _bracketed(cell: str) -> list[object]:
    """A JSON list, or one that Python printed, as pandas does on export."""
    if '"' not in cell and "\\" not in cell:
        cell = cell.replace("'", '"')
    values: list[object] = parse_json(cell, "the list in this cell")
    return values


def refuse_foreign_list(cell: str) -> None:
    """Refuse a list in another program's notation, whose brackets and quotes would become parts of its values.

    Brackets alone make no list: "(none)", "[kworker]" and "(12, 7)" are values, and "(a, b)|(c, d)" is two.
    """
    found = _ENCLOSED.fullmatch(cell)
    if not found or _PAIR.fullmatch(cell):
        return
    word, brackets = found.groups()
    if 0 in itertools.accumulate(_DEPTH.get(character, 0) for character in brackets[:-1]):
        return
    if word or "," in brackets or brackets[1] in "'\")}":
        raise BadInput(
            f"{cell:.80} is a list as PostgreSQL, Python or R writes it; export it as a JSON list in one cell, or with "
            "| between values. If it is a single value, put | after it"
        )


def _texts(separator: str, cell: str) -> list[str]:
    """Split a cell. Hosts and hardware addresses never hold a space or a comma, so those always separate them."""
    values = []
    for part in _split(separator, cell):
        words = _split(_ANY, part)
        values += words if all(map(_ADDRESS.fullmatch, words)) else [part]
    return values


def _text_separator(top: Sequence[str]) -> str:
    """The pattern that separates a column's values.

    Commas count only if no cell has a plain separator, and spaces only between numbers. "New York" is refused then,
    because it could be one value or two.
    """
    if any(re.search(_PLAIN, cell) for cell in top):
        return _PLAIN
    # Normalising closes the spaces inside a single pair or hardware address.
    texts = [normalise_text(text) if len(text) < 50 else text for cell in top for text in _texts(_PLAIN, cell)]
    several = [text for text in texts if not re.fullmatch(r"-?[0-9]+,-?[0-9]+", text)]
    spaced = [text for text in several if any(len(part.split()) > 1 for part in text.split(","))]
    if doubtful := next((text for text in spaced if not all(map(_NUMERIC.fullmatch, text.split()))), None):
        raise BadInput(f"'{doubtful:.80}' could be one value or several; put | between values, or after a single one")
    if spaced:
        return r"[|;\s]"
    return r"[|;,\n]" if any("," in text for text in several) else _PLAIN


def _text_reader(top: ColumnTop, *, only_numbers: bool = False) -> CellReader:
    """For values that are text. With `only_numbers`, no value holds a comma or a space, so any separator will do."""
    unlisted = [cell for cell in top.cells if not _LIST.fullmatch(cell)]
    for cell in unlisted:
        refuse_foreign_list(cell)
    if top.one_value_each:
        separator = _PLAIN
    elif only_numbers:
        separator = _ANY
    else:
        separator = _text_separator(unlisted)

    def read(cell: str) -> Sequence[object]:
        if _LIST.fullmatch(cell):
            return _bracketed(cell)
        refuse_foreign_list(cell)
        return _texts(separator, cell)

    return read


def _pair_reader(shape: Shape) -> CellReader:
    """For values such as "12,7", which have a separator inside them. The first split that the shape takes counts."""

    def read(cell: str) -> Sequence[object]:
        if _LIST_OF_PAIRS.match(cell):
            return _bracketed(cell)
        for separator in _BETWEEN_PAIRS:
            with suppress(BadInput):
                return shape.checked(_split(separator, cell))
        refuse_foreign_list(cell)
        return _split(_PLAIN, cell)

    return read


def _reading_reader(top: ColumnTop, length: int) -> CellReader:
    """For `length` numbers in a fixed order. The difficulty is that a comma may be a separator or a decimal mark."""
    quoted_pairs = length == 2 and top.delimiter == "," and all("," in cell for cell in top.cells)
    single = top.one_value_each or (bool(top.cells) and all(map(is_number, top.cells)) and not quoted_pairs)

    def words(cell: str) -> list[str]:
        """Commas are decimal when the other separators already give a whole reading."""
        if not cell.startswith(("(", "[")):
            refuse_foreign_list(cell)
        if single and is_number(cell):
            return [cell]
        spaced = _split(r",?[|;\s]+,?", cell.strip("[]() "))
        return spaced if len(spaced) == length else _split(_ANY, " ".join(spaced))

    number = number_reader([word for cell in top.cells for word in words(cell)], top.delimiter)
    return lambda cell: _bracketed(cell) if cell.startswith("[[") else list(map(number, words(cell)))


def cell_reader(shape: Shape, top: ColumnTop) -> CellReader:
    """How to split the cells of a table's column into this feature's values."""
    match shape:
        case VectorShape():
            return _reading_reader(top, shape.length)
        case SimilarityShape(similarity=Grid() | H3()):
            return _pair_reader(shape)
        case SimilarityShape(similarity=Radius()):
            return _text_reader(top, only_numbers=True)
    return _text_reader(top)
