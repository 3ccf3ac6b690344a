"""Labelled records from a CSV table.

People lay out the same data in several ways: a feature's values in one cell, spread over numbered columns, or one to a
row. `read_header` works out what each column holds. `_Layout` then looks at the top rows to tell which way it is, and
turns each row into a `Record`. The feature's shape splits the cells themselves.
"""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from ppia.errors import BadInput
from ppia.features.shapes import Shape
from ppia.inputs.names import nearest_name, unknown_name
from ppia.inputs.tables import Row, read_table
from ppia.lab.calibration.cells import CellReader, ColumnTop, cell_reader, refuse_foreign_list
from ppia.lab.calibration.population import Record, is_profile, time_names

_TOP_ROWS = 5000
_NO_VALUE = ("", "NA", "N/A", "#N/A", "NaN", "NULL")
_LABELS = {
    "user": ("user", "user_id", "userid", "username", "user_name", "subject"),
    "role": ("role",),
    "sample": ("sample", "sample_id", "session", "session_id", "attempt"),
    "feature": ("feature",),
    "value": ("value", "values"),
}
_AXES = (("x", "y"), ("lat", "lon"), ("lat", "lng"), ("latitude", "longitude"))
_NUMBERED = re.compile(r"_?\[?([0-9]{1,6})\]?")


def folded(name: str) -> str:
    return re.sub(r"[\s._-]+", "_", name.lower())


def is_header(cells: list[str]) -> bool:
    """One of `user` and `role` is enough, so that a typo in the other gets an error that names it."""
    names = set(map(folded, cells))
    return len(cells) >= 3 and not names.isdisjoint(_LABELS["user"] + _LABELS["role"])


@dataclass
class Header:
    labels: dict[str, int] = field(default_factory=dict)  # user, role, and perhaps sample, feature and value
    features: dict[str, list[int]] = field(default_factory=dict)
    paired: set[str] = field(default_factory=set)  # features whose two columns make one value
    times: list[int] = field(default_factory=list)  # the columns that together date a row
    unused: dict[int, str] = field(default_factory=dict)
    by_position: bool = False  # the only vector took the columns that had other names

    def claim(self, positions: list[int]) -> list[int]:
        """Mark these columns as used, so that nothing else takes them."""
        for position in positions:
            del self.unused[position]
        return positions

    def named(self, name: str) -> list[int]:
        return [position for position, title in self.unused.items() if folded(title) == folded(name)]


def _numbered(header: Header, name: str) -> list[int]:
    """Columns such as typing_1, typing_2, in the order of their numbers."""
    numbers = {}
    for position, title in header.unused.items():
        if folded(title).startswith(folded(name)) and (
            found := _NUMBERED.fullmatch(folded(title)[len(folded(name)) :])
        ):
            numbers[position] = int(found[1])
    if len(set(numbers.values())) < len(numbers):
        raise BadInput(f"two columns of '{name}' have the same number; number each once")
    return sorted(numbers, key=numbers.__getitem__)


def _claim_pair(header: Header, name: str) -> None:
    for axes in _AXES:
        found = [position for axis in axes for position in header.named(f"{name}_{axis}")[:1]]
        if len(found) == 2 and not header.features[name]:
            header.features[name] = header.claim(found)
            header.paired.add(name)


def _no_column(name: str, header: Header, cure: str) -> BadInput:
    nearest = nearest_name(name, header.unused.values())
    return BadInput(f"no column is named '{name}'; " + (f"did you mean that by '{nearest}'?" if nearest else cure))


def _claim_labels(header: Header) -> None:
    for label, spellings in _LABELS.items():
        found = next(filter(None, map(header.named, spellings)), [])
        if len(found) > 1:
            raise BadInput(f"two columns are named '{header.unused[found[0]]}'; keep one")
        if found:
            header.labels[label] = header.claim(found)[0]
        elif label in ("user", "role"):
            raise _no_column(label, header, "each row needs a user, and a role that is 'profile' or 'sample'")


def read_header(cells: list[str], shapes: Mapping[str, Shape], dated: bool) -> Header:
    header = Header(unused=dict(enumerate(cells)))
    for name in shapes:  # exact names first: features may differ only in case, or be called "sites" and "sites2"
        header.features[name] = header.claim([position for position, title in header.unused.items() if title == name])
    for name in shapes:
        header.features[name] += header.claim(header.named(name))
    _claim_labels(header)
    if dated:
        header.times = header.claim([header.named(name)[0] for name in time_names(header.named)])
    for name, shape in shapes.items():
        header.features[name] += header.claim(_numbered(header, name))
        if not shape.positions:
            _claim_pair(header, name)
    if {"feature", "value"} <= header.labels.keys():
        return header
    for name in [name for name in shapes if not header.features[name]]:
        shape, others = shapes[name], [position for position, title in header.unused.items() if title]
        if not shape.positions == len(others) > 1:
            raise _no_column(name, header, f"add it, or number several as {name}_1, {name}_2 and so on")
        header.features[name], header.by_position = header.claim(others), True
    return header


class _Layout:
    """Turns rows into records, in the way that the header and the top rows show."""

    def __init__(
        self, titles: list[str], top: list[Row], delimiter: str, shapes: Mapping[str, Shape], dated: bool
    ) -> None:
        self.header = read_header(titles, shapes, dated)
        self._shapes, self._width = shapes, len(titles)
        # Each row names a feature and gives a value of it.
        self._long = {"feature", "value"} <= self.header.labels.keys()
        # The only feature has the last column, so its values may go on in cells that have no heading.
        self._runs_on = list(self.header.features.values()) == [[len(titles) - 1]]
        self._unfinished: dict[tuple[str, ...], tuple[int, list[object]]] = {}
        self._spread: set[str] = set()  # features that have several cells in a row
        self._readers = {name: self._reader(name, top, delimiter) for name in shapes}

    def _label(self, row: Row, label: str) -> str:
        position = self.header.labels.get(label, len(row.cells))
        return row.cells[position] if position < len(row.cells) else ""

    def _key(self, row: Row) -> tuple[str, ...]:
        return self._label(row, "user"), self._label(row, "role").lower(), self._label(row, "sample")

    def _cells(self, row: Row, name: str) -> list[str]:
        if self._long:
            written = self._label(row, "feature")
            ours = written == name or (written not in self._shapes and folded(written) == folded(name))
            cells = [self._label(row, "value")] if ours else []
        elif self._runs_on:
            cells = row.cells[self._width - 1 :]
        else:
            cells = [row.cells[position] for position in self.header.features[name] if position < len(row.cells)]
        return [cell for cell in cells if cell not in _NO_VALUE]

    def _reader(self, name: str, top: list[Row], delimiter: str) -> CellReader:
        rows = [(self._key(row), cells) for row in top if (cells := self._cells(row, name))]
        if single := any(len(cells) > 1 for _, cells in rows):
            self._spread.add(name)
        shape = self._shapes[name]
        if not shape.positions:
            # If most samples take several rows, then each row is one value.
            labelled = Counter(key for key, _ in rows if key[2] or self._long)
            single = single or labelled.total() > 1.5 * len(labelled) or shape.most_values == 1
        try:
            return cell_reader(shape, ColumnTop([cell for _, cells in rows for cell in cells], delimiter, single))
        except BadInput as error:
            raise BadInput(f"{name}: {error}") from None

    def _values(self, row: Row, name: str) -> list[object]:
        cells, shape = self._cells(row, name), self._shapes[name]
        if name in self.header.paired and cells:
            return [";".join(cells)]
        if len(cells) > 1 and not shape.positions:
            refuse_foreign_list(",".join(cells))  # Without quotes around it, a list falls apart into several cells.
        values = [value for cell in cells for value in self._readers[name](cell)]
        lone = len(values) == 1 and not isinstance(values[0], list) and name not in self._spread
        if lone and shape.positions:
            return self._add_to_reading((name, *self._key(row)), row.line, values[0], shape.positions)
        return values

    def _add_to_reading(self, key: tuple[str, ...], line: int, number: object, length: int) -> list[object]:
        """A vector written one number a row is held back until it is whole."""
        _, reading = self._unfinished.setdefault(key, (line, []))
        reading.append(number)
        return self._unfinished.pop(key)[1] if len(reading) == length else []

    def record(self, row: Row, where: str) -> Record:
        if len(row.cells) > self._width and not self._runs_on:
            raise BadInput(
                f"{len(row.cells)} cells under {self._width} headings; quote a cell that holds the separator"
            )
        if self._long and folded(feature := self._label(row, "feature")) not in map(folded, self._shapes):
            raise unknown_name("feature", "value", feature, self._shapes)
        values = {}
        for name in self._shapes:
            try:
                values[name] = self._values(row, name)
            except BadInput as error:
                raise BadInput(f"{name}: {error}") from None
        user, role, label = self._key(row)
        time = " ".join(row.cells[position] for position in self.header.times if position < len(row.cells)).strip()
        return Record(where, user, role, label if "sample" in self.header.labels else None, values, time)

    def check_finished(self, source: str) -> None:
        for (name, *_), (line, reading) in self._unfinished.items():
            raise BadInput(
                f"{source}, line {line}: {name}: this vector ends after {len(reading)} numbers; add the rest"
            )

    def is_fragment(self, row: Row) -> bool:
        """Whether the row holds too little to be a whole sample."""
        if self._long and len(self._shapes) > 1:
            return True
        return not any(self._is_whole(row, name, shape) for name, shape in self._shapes.items())

    def _is_whole(self, row: Row, name: str, shape: Shape) -> bool:
        most = shape.most_values
        cells = self._cells(row, name)
        if most == 1 or name in self.header.paired:
            return most == 1
        return any(cell.startswith("[") for cell in cells) or sum(len(self._readers[name](c)) for c in cells) > 1


def table_records(
    lines: Iterable[str], source: str, shapes: Mapping[str, Shape], warn: Callable[[str], None], dated: bool
) -> Iterator[Record]:
    table = read_table(lines, source, is_header, "JSON Lines, or a header with user, role and the policy's features")
    titles = next(table.rows)
    # Files joined end to end repeat their header.
    rows = (row for row in table.rows if row.cells != titles.cells and not _is_comment(row))
    top = list(itertools.islice(rows, _TOP_ROWS))
    try:
        layout = _Layout(titles.cells, top, table.delimiter, shapes, dated)
    except BadInput as error:
        raise BadInput(f"{source}: {error}") from None
    has_samples = has_whole_samples = False
    for row in itertools.chain(top, rows):
        where = f"{source}, line {row.line}"
        try:
            record = layout.record(row, where)
        except BadInput as error:
            raise BadInput(f"{where}: {error}") from None
        yield record
        if record.label is None and not has_whole_samples and not is_profile(record.role):
            has_samples, has_whole_samples = True, not layout.is_fragment(row)
    layout.check_finished(source)
    if has_samples and not has_whole_samples:
        raise BadInput(f"{source} has one value a row; add a column 'sample' that says which rows belong together")
    if unused := [title for title in layout.header.unused.values() if title]:
        warn(f"{source}: these columns are not features of the policy, and are left out: {', '.join(unused)}")
    if layout.header.by_position:
        warn(f"{source}: no column is named after the vector, so it is read from the other columns, left to right")


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("# ")
