"""Files of labelled records: JSON Lines, a JSON array, or a table."""

import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from ppia.errors import BadInput
from ppia.features.shapes import RECORD_LABELS, Shape
from ppia.inputs.documents import parse_json
from ppia.inputs.names import nearest_name, unknown_name
from ppia.inputs.tables import PREAMBLE_LINES
from ppia.inputs.text import read_lines
from ppia.lab.calibration.population import Population, Record, gather, time_names
from ppia.lab.calibration.table_records import table_records

MAX_ARRAY_CHARS = 2**24
_MAX_UNKNOWN_KEYS = 100


def _json_record(where: str, document: object, shapes: Mapping[str, Shape], unused: set[str], dated: bool) -> Record:
    if not isinstance(document, dict):
        raise BadInput(f'{where}: expected an object such as {{"user": "a", "role": "sample", ...}}')
    times = time_names(lambda key: dated and key in document and key not in shapes)
    for key in sorted(document.keys() - {*shapes, *RECORD_LABELS, "sample", *times}):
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
    time = " ".join(str(document[key]) for key in times if document[key] is not None).strip()
    return Record(where, document.get("user"), document.get("role"), label, values, time)


def _json_records(
    documents: Iterable[tuple[str, object]],
    source: str,
    shapes: Mapping[str, Shape],
    warn: Callable[[str], None],
    dated: bool,
) -> Iterator[Record]:
    unused: set[str] = set()
    for where, document in documents:
        yield _json_record(where, document, shapes, unused, dated)
    if unused:
        warn(f"{source}: these keys are not features of the policy, and are left out: {', '.join(sorted(unused))}")


def _one_a_line(lines: Iterable[str], source: str) -> Iterator[tuple[str, object]]:
    for number, line in enumerate(lines, 1):
        if text := _content(line):
            yield f"{source}, line {number}", parse_json(text, f"{source}, line {number}")


def _in_array(lines: Iterable[str], source: str) -> Iterator[tuple[str, object]]:
    text = io.StringIO()
    for line in lines:
        text.write(line)
        if text.tell() > MAX_ARRAY_CHARS:
            raise BadInput(f"{source} is past the limit of {MAX_ARRAY_CHARS} characters for an array; use JSON Lines")
    for number, document in enumerate(parse_json(text.getvalue(), source), 1):
        yield f"{source}, record {number}", document


def _content(line: str) -> str:
    text = line.strip()
    return "" if text.startswith(("#", "//")) else text.removesuffix(",")


def _records(path: Path, shapes: Mapping[str, Shape], warn: Callable[[str], None], dated: bool) -> Iterator[Record]:
    """The content tells the format, whatever the file's name."""
    source, rest = str(path), read_lines(path)
    head = list(itertools.islice(rest, PREAMBLE_LINES))
    first, lines = next(filter(None, map(_content, head)), ""), itertools.chain(head, rest)
    if first == "{":
        raise BadInput(f"{path} is not JSON Lines; put each record on a line of its own, as `jq -c` does")
    if not re.match(r"\{|\[\s*(\{|$)", first):
        return table_records(lines, source, shapes, warn, dated)
    documents = _one_a_line(lines, source) if first.startswith("{") else _in_array(lines, source)
    return _json_records(documents, source, shapes, warn, dated)


def read_population(
    paths: Sequence[Path], shapes: Mapping[str, Shape], warn: Callable[[str], None], *, dated: bool = False
) -> Population:
    """The records of all the files, as if they were one. If `dated`, every sample must have a time."""
    files = (_records(path, shapes, warn, dated) for path in paths)
    return gather(files, shapes, " + ".join(map(str, paths)), warn, dated)
