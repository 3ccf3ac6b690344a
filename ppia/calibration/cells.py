"""The values in a table's cell. Each reader is chosen once for a column, from the cells at its top."""

import re
from collections.abc import Callable, Sequence

from ppia.errors import BadInput
from ppia.features.normalise import normalise_text
from ppia.features.shapes import Shape, SimilarityShape, VectorShape
from ppia.features.similarity import H3, Grid, Radius
from ppia.inputs.documents import parse_json
from ppia.inputs.numbers import is_number, number_reader

CellReader = Callable[[str], Sequence[object]]

_PLAIN = r"[|;\n]"
_ANY = r"[|;,\s]"
_BETWEEN_PAIRS = (r"[|\n]", _PLAIN, r"(?<=\))[\s,;]*(?=\()", r"(?<![\s,])\s+(?![\s,])", r",\s+")
_ADDRESS = re.compile(r"(?=.*[^\W\d]|.*:|.*\..*\.)[\w-]+([.:][\w-]+)+\.?")
_NUMERIC = re.compile(r"[0-9]+([-,][0-9]+)*")
_LIST = re.compile(r"""\[\s*(["'\[0-9-].*)?\]""", re.DOTALL)
_LIST_OF_PAIRS = re.compile(r"""\[\s*["'\[\]]""")


def _split(separator: str, cell: str) -> list[str]:
    return [part.strip() for part in re.split(separator, cell) if part.strip()]


def _bracketed(cell: str) -> list[object]:
    """A JSON list, or one that Python printed, as pandas does on export."""
    if '"' not in cell and "\\" not in cell:
        cell = cell.replace("'", '"')
    values: list[object] = parse_json(cell, "the list in this cell")
    return values


def _texts(separator: str, cell: str) -> list[str]:
    """Hosts and hardware addresses hold no spaces or commas, so a run of them is several values in any column."""
    values = []
    for part in _split(separator, cell):
        words = _split(_ANY, part)
        values += words if all(map(_ADDRESS.fullmatch, words)) else [part]
    return values


def _text_separator(top: Sequence[str]) -> str:
    """Commas and spaces separate other text only where the column has no plainer separator, and no doubt."""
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


def _pairs(shape: SimilarityShape, cell: str) -> Sequence[object]:
    """Pairs have separators of their own, so take the first split that gives nothing but pairs."""
    if _LIST_OF_PAIRS.match(cell):
        return _bracketed(cell)
    for separator in _BETWEEN_PAIRS:
        try:
            return shape.distinct(_split(separator, cell))
        except BadInput:
            continue
    return _split(_PLAIN, cell)


def _vector_reader(length: int, top: Sequence[str], delimiter: str, single: bool) -> CellReader:
    quoted_pairs = length == 2 and delimiter == "," and all("," in cell for cell in top)
    single = single or (bool(top) and all(map(is_number, top)) and not quoted_pairs)

    def words(cell: str) -> list[str]:
        """Commas are decimal when the other separators already give a whole vector."""
        if single and is_number(cell):
            return [cell]
        spaced = _split(r",?[|;\s]+,?", cell.strip("[]() "))
        return spaced if len(spaced) == length else _split(_ANY, " ".join(spaced))

    number = number_reader([word for cell in top for word in words(cell)], delimiter)
    return lambda cell: _bracketed(cell) if cell.startswith("[[") else list(map(number, words(cell)))


def cell_reader(shape: Shape, top: Sequence[str], delimiter: str, *, single: bool) -> CellReader:
    """`single` says that the table's layout gives each value a cell of its own."""
    if isinstance(shape, VectorShape):
        return _vector_reader(shape.length, top, delimiter, single)
    similarity = shape.similarity if isinstance(shape, SimilarityShape) else None
    if isinstance(shape, SimilarityShape) and isinstance(similarity, Grid | H3):
        return lambda cell: _pairs(shape, cell)
    if single or shape.size == 1:
        separator = _PLAIN
    elif isinstance(similarity, Radius):
        separator = _ANY
    else:
        separator = _text_separator([cell for cell in top if not _LIST.fullmatch(cell)])
    return lambda cell: _bracketed(cell) if _LIST.fullmatch(cell) else _texts(separator, cell)
