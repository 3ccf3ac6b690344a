"""Values as a file or a command lists them: lines, JSON, or columns of a table."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

from ppia.errors import BadInput
from ppia.inputs.documents import parse_json
from ppia.inputs.tables import read_table
from ppia_agent.sources.base import CLOCK_SLACK, Seen, SourceFault, quoting_no_value, skipped

_DATED = re.compile(
    r"(\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:[.,]\d+(?=[\sZ+-]))?)?(?:Z| ?[+-]\d\d:?\d\d(?=[\s,;]))?)?)"
    r"(?:[\s,;]+|$)(.*)",
    re.IGNORECASE,
)
_OTHER_DATE = re.compile(r"(\d{1,2}[./-]\d{1,2}[./-]\d{4}|\d{4}[./]\d\d[./]\d\d|\d{4}-\d{1,2}-\d{1,2})[\sT,;]")
_COMMENT = re.compile(r"^[^\S\n]*(#|//(?!\S)|```).*", re.MULTILINE)


class Entry(NamedTuple):
    value: str | None  # None for a row that cannot be read
    time: float | None = None


def _dated(time: str, value: str) -> Entry:
    if re.match(r"\d{9}", time):  # Unix milliseconds can pass for a compact date in the 1700s
        return Entry(None)
    try:
        return Entry(value, datetime.fromisoformat(time.upper()).timestamp())
    except (ValueError, OverflowError):
        return Entry(None)


def _line_entries(lines: Iterable[str]) -> Iterator[Entry]:
    for line in map(str.strip, lines):
        if (found := _DATED.fullmatch(line)) and found[2]:
            yield _dated(found[1], found[2])
        elif _OTHER_DATE.match(line):
            yield Entry(None)
        elif line:
            yield Entry(line)


def _is_scalar(item: object) -> bool:
    return isinstance(item, str | int | float) and not isinstance(item, bool)


def _json_entry(item: object) -> Entry:
    if isinstance(item, list) and all(map(_is_scalar, item)):
        return Entry(json.dumps(item))
    return Entry(str(item) if _is_scalar(item) else None)


def _json_entries(document: object, name: str, key: str) -> list[Entry]:
    items = document.get(key) if isinstance(document, dict) else document
    if not isinstance(items, list):
        raise SourceFault(f'{name} has no list under "{key}"; write {{"{key}": [...]}}, or set this source\'s key')
    # Only the policy can tell a vector from a list of whole numbers, so numbers stay together until then.
    if items and all(isinstance(item, int | float) for item in items):
        items = [items]
    return [_json_entry(item) for item in items]


def text_entries(text: str, name: str, key: str) -> Iterable[Entry]:
    # Comments go first: one above a JSON document would turn its every line into a value.
    text = _COMMENT.sub("", text).strip()
    lines = text.split("\n")
    if not lines[0].startswith(("{", "[")):
        return _line_entries(lines)
    try:
        return _json_entries(parse_json(text, name), name, key)
    except BadInput:  # its message may quote the text
        if all(re.fullmatch(r"(\[[^][]*\])?", line.strip()) for line in lines) and len(lines) > 1:
            return _line_entries(lines)
        raise SourceFault(
            f"{name} begins like JSON but is not valid JSON; check its commas, straight quotes and repeated keys"
        ) from None


def table_entries(text: str, name: str, columns: Sequence[str], time_column: str | None) -> Iterator[Entry]:
    wanted = [column.strip().casefold() for column in (*columns, *([time_column] if time_column else []))]

    def is_header(cells: list[str]) -> bool:
        return set(wanted) <= {cell.casefold() for cell in cells}

    with quoting_no_value():
        table = read_table(text.splitlines(keepends=True), name, is_header, f"a header with {', '.join(wanted)}")
        header = [cell.casefold() for cell in next(table.rows).cells]
        if any(header.count(column) > 1 for column in wanted):
            raise SourceFault(f"{name} has two columns of one name; rename one")
        places = [header.index(column) for column in wanted]
        for _, cells in table.rows:
            if is_header(cells):
                continue
            picked = [cells[place] for place in places if place < len(cells) and cells[place]]
            if len(picked) < len(wanted) or len(cells) > len(header):
                yield Entry(None)
                continue
            value = ";".join(picked[: len(columns)])
            yield _dated(picked[-1], value) if time_column else Entry(value)


def count_entries(entries: Iterable[Entry], name: str, since: float, until: float) -> Seen:
    """Undated entries always count. Of equal counts, the first listed or the latest dated matters most."""
    counts: Counter[str] = Counter()
    latest: dict[str, float] = {}
    readable = unreadable = 0
    for value, time in entries:
        if value is None:
            unreadable += 1
            continue
        readable += 1
        if time is None or since <= time <= until + CLOCK_SLACK:
            counts[value] += 1
            latest[value] = max(latest.get(value, -math.inf), math.inf if time is None else time)
    if unreadable and not readable:
        raise SourceFault(f"{name} has no readable row; give each a value, and write times like 2030-01-31T09:30")
    ordered = Counter({value: counts[value] for value in sorted(counts, key=latest.__getitem__, reverse=True)})
    return Seen(ordered, name + skipped(unreadable, "rows with a missing value or a time not in ISO 8601"))
