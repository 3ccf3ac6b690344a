"""What every source is: its settings, and a way to read it that gives counts of values.

The functions after the classes are what several sources need: paths, safe wording for faults, and a limit on memory.
"""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import ClassVar, NamedTuple, Self

from msgspec import Struct

from ppia.errors import BadInput, PpiaError, Unavailable, os_reason

DAY = 86400.0
CLOCK_SLACK = 60  # how far ahead of the clock a recorded time may be
MAX_TALLY_BYTES = 1_500_000
_ENTRY_BYTES = 120  # a string's header and its slot in a dict


class SourceFault(Unavailable):
    """Why a source cannot be read, and the cure. It is shown and logged, so it never quotes an observed value."""

    code = "source-fault"


class Observation(NamedTuple):
    """What one reading of a source found."""

    counts: Counter[str]  # how often each value occurs; of two equal counts, the earlier matters more
    detail: str  # what was read, without any value


class Bookmark(NamedTuple):
    """How far a text has been read."""

    length: int
    digest: str  # of the text so far, to tell a file that has grown from one that was rewritten


class Source(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, tag_field="kind"):
    """One `[sources.NAME]` table. A subclass's fields are the table's keys, and its tag is the `kind`."""

    duration_keys: ClassVar[tuple[str, ...]] = ()  # the fields that a config may write like "5m"
    # Whether it goes on giving the owner's values wherever the device is taken. See `evidence/presence.py`.
    is_unattended: ClassVar[bool] = False

    @property
    def kind(self) -> str:
        return str(self.__struct_config__.tag)

    def resolved(self, feature: str, folder: Path) -> Self:
        """These settings, checked, with paths made absolute from the config's `folder`."""
        return self


class PolledSource(Source, frozen=True, kw_only=True):
    """A source that the agent reads every so often, which is every kind but the keyboard."""

    window: float = DAY
    every: float = 300.0
    timeout: float = 60.0

    duration_keys: ClassVar[tuple[str, ...]] = ("window", "every", "timeout")
    gives_names: ClassVar[bool] = False  # whether its values come from `names.name_text`

    @property
    def period(self) -> float:
        return min(self.every, self.window)


class LiveSource(PolledSource, frozen=True, kw_only=True):
    """Knows only the present, so the agent remembers what it saw."""

    async def observe(self) -> Observation:
        raise NotImplementedError


class RecordedSource(PolledSource, frozen=True, kw_only=True):
    """Keeps its own past in files, so each reading replaces the one before."""

    window: float = 7 * DAY
    history: float | None = None

    duration_keys: ClassVar[tuple[str, ...]] = (*PolledSource.duration_keys, "history")

    def __post_init__(self) -> None:
        if self.history is not None and self.history < self.window:
            raise ValueError("history is shorter than window; lengthen it (m means minutes: three months is 90d)")

    @property
    def history_span(self) -> float:
        return self.history or max(90 * DAY, self.window)

    def files(self) -> list[Path]:
        """Everything that `read` depends on; they need not exist."""
        raise NotImplementedError

    def read(self, since: float, until: float) -> Observation:
        """What happened between two Unix times. Blocks."""
        raise NotImplementedError

    def read_with_bookmark(self, since: float, until: float) -> tuple[Observation, Bookmark | None]:
        """Like `read`. A source that gives a bookmark can later `read_additions`."""
        return self.read(since, until), None

    def read_additions(self, bookmark: Bookmark, since: float, until: float) -> Observation:
        """Only what was added after the bookmark. Raises `SourceFault` if that cannot be told apart. Blocks."""
        raise NotImplementedError


def config_home() -> Path:
    # The XDG specification says to ignore a relative path.
    given = Path(os.environ.get("XDG_CONFIG_HOME", ""))
    return given if given.is_absolute() else Path.home() / ".config"


def absolute(path: str, folder: Path) -> str:
    if not path.strip() or "\0" in path:
        raise BadInput(f"{path!r} is not a path; name a file or a folder")
    try:
        return str((folder / Path(path.strip()).expanduser()).absolute())
    except RuntimeError:
        raise BadInput(f"cannot tell whose home '{path}' is in; write it as ~/... or in full") from None


def skipped(count: int, what: str) -> str:
    """Words to add to a `detail`, for bad rows that were passed over while the rest was read."""
    return f"; {what} skipped: {count}" if count else ""


@contextmanager
def quoting_no_value() -> Iterator[None]:
    """Let the errors of this block be shown. Use it only around code whose errors name just a file and a line."""
    try:
        yield
    except PpiaError as error:
        raise SourceFault(str(error)) from None


def explain(error: Exception) -> str:
    """A fault in words that are safe to log: any exception but our own may quote what it choked on."""
    if isinstance(error, SourceFault):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"cannot be read: {os_reason(error)}; check its settings and permissions"
    return f"failed with {type(error).__name__}; check that its data is intact, or report this as a bug"


def file_stamp(path: Path) -> tuple[object, ...]:
    """Differs once the file is written, replaced, created or removed."""
    try:
        status = path.stat()
    except OSError:
        return (path,)
    return path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def footprint(counts: Counter[str]) -> int:
    """Roughly how many bytes of memory the counts take."""
    return sum(map(len, counts)) + _ENTRY_BYTES * len(counts)


def bounded(counts: Counter[str]) -> Counter[str]:
    """The counts without their rarest values, if they are too large. In a tie, the earlier value stays."""
    if footprint(counts) <= MAX_TALLY_BYTES:
        return counts
    kept: Counter[str] = Counter()
    room = MAX_TALLY_BYTES
    for value, count in counts.most_common():
        if (size := len(value) + _ENTRY_BYTES) <= room:
            kept[value] = count
            room -= size
    return kept
