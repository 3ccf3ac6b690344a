"""A file of labelled records: JSON Lines, or a table."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from ppia.calibration.population import Population, Record, gather
from ppia.calibration.table_records import table_records
from ppia.errors import BadInput
from ppia.features.shapes import Shape
from ppia.features.values import RECORD_LABELS
from ppia.inputs.documents import parse_json
from ppia.inputs.names import nearest_name, unknown_name
from ppia.inputs.tables import PREAMBLE_LINES
from ppia.inputs.text import read_lines

_MAX_UNKNOWN_KEYS = 100


def _json_record(number: int, text: str, where: str, shapes: Mapping[str, Shape], unused: set[str]) -> Record:
    document = parse_json(text, where)
    if not isinstance(document, dict):
        raise BadInput(f'{where}: expected one object a line, such as {{"user": "a", "role": "sample", ...}}')
    for key in sorted(document.keys() - {*shapes, *RECORD_LABELS, "sample"}):
        absent = [name for name in (*RECORD_LABELS, *shapes) if name not in document]
        if nearest_name(key, absent, likeness=0.75):
            raise unknown_name(where, "key", key, absent)
        if len(unused) < _MAX_UNKNOWN_KEYS:
            unused.add(key)
    values = {name: document[name] for name in shapes if document.get(name) is not None}
    for name, given in values.items():
        if not isinstance(given, list):
            raise BadInput(f"{where}: {name}: expected a list of values in square brackets")
    label = None if "sample" in shapes else document.get("sample")
    return Record(number, document.get("user"), document.get("role"), label, values)


def _json_records(
    lines: Iterable[str], source: str, shapes: Mapping[str, Shape], warn: Callable[[str], None]
) -> Iterator[Record]:
    unused: set[str] = set()
    for number, line in enumerate(lines, 1):
        if text := _content(line):
            yield _json_record(number, text, f"{source}, line {number}", shapes, unused)
    if unused:
        warn(f"{source}: these keys are not features of the policy, and are left out: {', '.join(sorted(unused))}")


def _content(line: str) -> str:
    """A line without what surrounds records: comments, and the brackets and commas of an array of them."""
    text = line.strip()
    return "" if text in ("[", "]") or text.startswith(("#", "//")) else text.removesuffix(",")


def read_population(path: Path, shapes: Mapping[str, Shape], warn: Callable[[str], None]) -> Population:
    """The content tells the format, whatever the file's name."""
    rest = read_lines(path)
    head = list(itertools.islice(rest, PREAMBLE_LINES))
    first = next(filter(None, map(_content, head)), "")
    if first == "{" or first.replace(" ", "").startswith("[{"):
        raise BadInput(f"{path} is not JSON Lines; put each record on a line of its own, as `jq -c` does")
    reader = _json_records if first.startswith("{") else table_records
    return gather(reader(itertools.chain(head, rest), str(path), shapes, warn), shapes, str(path))
