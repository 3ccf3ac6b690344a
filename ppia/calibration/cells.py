"""The values in a table's cell. Each reader is chosen once for a column, from the cells at its top."""

import re
from collections.abc import Callable, Sequence

from ppia.errors import BadInput
from ppia.features.normalise import normalise_text
from ppia.features.shapes import Shape, SimilarityShape, VectorShape
from ppia.features.similarity import H3, Grid, Radius
from ppia.inputs.documents import parse_json
from ppia.inputs.numbers import number_reader

CellReader = Callable[[str], list[object]]

_PLAIN_SEPARATORS = r"[|;\n]"
_PAIR_SEPARATORS = (r"[|\n]", _PLAIN_SEPARATORS, r"(?<=\))[\s,;]*(?=\()", r"(?<![\s,])\s+(?![\s,])", r",\s+")
_ADDRESS = re.compile(r"[\w-]+([.:,-][\w-]+)+\.?|[0-9]+")
_LIST = re.compile(r"""\[\s*(["'\[0-9+-].*)?\]""", re.DOTALL)


def _split(separator: str, cell: str) -> list[object]:
    return [part.strip() for part in re.split(separator, cell) if part.strip()]


def _bracketed(cell: str) -> list[object]:
    """A JSON list, or one that Python printed, as pandas does on export."""
    if '"' not in cell and "\\" not in cell:
        cell = cell.replace("'", '"')
    values: list[object] = parse_json(cell, "the list in this cell")
    return values


def _text_separator(top: Sequence[str]) -> str:
    """Commas and spaces separate only where the column has no plainer separator."""
    if any(re.search(_PLAIN_SEPARATORS, cell) for cell in top):
        return _PLAIN_SEPARATORS
    several = [text for text in map(_without_inner_spaces, top) if not re.fullmatch(r"-?[0-9]+,-?[0-9]+", text)]
    spaced = [text.split() for text in several if " " in text]
    if spaced and all(_ADDRESS.fullmatch(word) for words in spaced for word in words):
        return r"[|;\s]"
    if any("," in text for text in several):
        return r"[|;\n,]"
    if spaced:
        raise BadInput(
            f"'{' '.join(spaced[0]):.80}' could be one value or several; put | between values, or after a single one"
        )
    return _PLAIN_SEPARATORS


def _without_inner_spaces(cell: str) -> str:
    """The cell, but for the spaces inside a single hardware address or pair."""
    return normalise_text(cell) if len(cell) < 50 else " ".join(cell.split())


def _pairs(shape: SimilarityShape, cell: str) -> list[object]:
    """Pairs have separators of their own, so take the first split that gives nothing but pairs."""
    for separator in _PAIR_SEPARATORS:
        try:
            return list(shape.distinct(_split(separator, cell)))
        except BadInput:
            continue
    return _split(_PLAIN_SEPARATORS, cell)


def _numbers(length: int, cell: str) -> list[str]:
    """Commas are decimal when the other separators already give a whole vector."""
    words = [word for word in re.split(r",?[|;\s]+,?", cell.strip("[]() ")) if word]
    return words if len(words) == length else [part for word in words for part in word.split(",") if part]


def _vector_reader(length: int, top: Sequence[str], delimiter: str) -> CellReader:
    number = number_reader([word for cell in top for word in _numbers(length, cell)], delimiter)

    def read(cell: str) -> list[object]:
        return _bracketed(cell) if cell.startswith("[[") else list(map(number, _numbers(length, cell)))

    return read


def cell_reader(shape: Shape, top: Sequence[str], delimiter: str, *, single: bool) -> CellReader:
    """`single` says that the table's layout gives each value a cell of its own."""
    if isinstance(shape, VectorShape):
        return _vector_reader(1 if single else shape.length, top, delimiter)
    similarity = shape.similarity if isinstance(shape, SimilarityShape) else None
    if isinstance(shape, SimilarityShape) and isinstance(similarity, Grid | H3):
        return lambda cell: _pairs(shape, cell) if not _is_list_of_pairs(cell) else _bracketed(cell)
    if single or shape.size == 1:
        separator = _PLAIN_SEPARATORS
    elif isinstance(similarity, Radius):
        separator = r"[|;\s,]"
    else:
        separator = _text_separator([cell for cell in top if not _LIST.fullmatch(cell)])
    return lambda cell: _bracketed(cell) if _LIST.fullmatch(cell) else _split(separator, cell)


def _is_list_of_pairs(cell: str) -> bool:
    return bool(re.match(r"""\[\s*["'\[\]]""", cell))
