"""Calendar entries, recurring ones too, from iCalendar files."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, Self

from msgspec.structs import replace

from ppia.errors import missing_extra, os_reason
from ppia.inputs.text import decode_text
from ppia_agent.sources.base import RecordedSource, Seen, SourceFault, absolute, quoting_no_value, skipped

MAX_BYTES = 32 * 2**20
_PROPERTIES = {"title": "SUMMARY", "location": "LOCATION", "people": "ATTENDEE"}
_TIMES = {"DTSTART", "DTEND", "DURATION", "RRULE", "RDATE", "EXDATE", "RECURRENCE-ID"}


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise SourceFault(f"cannot read {path}: {os_reason(error)}; check this source's path") from None
    if len(data) > MAX_BYTES:
        raise SourceFault(f"{path} is larger than the limit of {MAX_BYTES} bytes; export fewer years")
    with quoting_no_value():
        # A long line may be folded in the middle of a character (RFC 5545, 3.1), so unfold before decoding.
        text = decode_text(re.sub(rb"\r?\n[ \t](?=[\x80-\xbf])", b"", data), str(path))
    # Space after BEGIN:VEVENT or a time would hide the entry; before a folded line it belongs to the value.
    return re.sub(r"(?<![ \t])[ \t]+(?=\n[^ \t]|\n?\Z)", "", text).lstrip()


def _calendars(path: Path) -> list[Any]:
    import icalendar

    text = _text(path)
    try:
        calendars = icalendar.Calendar.from_ical(text.encode(), multiple=True)
    except Exception:
        calendars = []
    # The parser drops a last calendar that was cut short.
    whole = text.rstrip().upper().endswith("END:VCALENDAR")
    if not (calendars and whole) or any(calendar.name != "VCALENDAR" for calendar in calendars):
        raise SourceFault(f"{path} is not a whole iCalendar file; export it again as .ics")
    return list(calendars)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _series(calendar: Any) -> Iterator[Any]:
    """A calendar for each event with its exceptions, so that a bad one costs only itself."""
    by_uid = defaultdict(list)
    for event in calendar.walk("VEVENT"):
        by_uid[str(event.get("UID", id(event)))].append(event)
    for events in by_uid.values():
        series = calendar.copy()  # its properties, without its events
        series.subcomponents = events
        yield series


def _occurrences(series: Any, since: float, until: float) -> list[Any] | None:
    import recurring_ical_events

    try:
        for event in series.subcomponents:
            # The parser drops what it cannot read: an event without its rule or its start would be miscounted.
            if "DTSTART" not in event or any(name is None or name.upper() in _TIMES for name, _ in event.errors):
                return None
            if any({"SECONDLY", "MINUTELY"} & set(rule["FREQ"]) for rule in _listed(event.get("RRULE"))):
                return None
        span = [datetime.fromtimestamp(time).astimezone() for time in (since, until)]
        return list(recurring_ical_events.of(series).between(*span))
    except Exception:
        return None


class Calendar(RecordedSource, frozen=True, kw_only=True, tag="calendar"):
    path: str
    use: Literal["title", "location", "people"] = "title"

    def settled(self, feature: str, folder: Path) -> Self:
        return replace(self, path=absolute(self.path, folder))

    def files(self) -> list[Path]:
        path = Path(self.path)
        return sorted(path.rglob("*.[iI][cC][sS]")) if path.is_dir() else [path]

    def read(self, since: float, until: float) -> Seen:
        try:
            import recurring_ical_events  # noqa: F401
        except ImportError:
            raise SourceFault(str(missing_extra("the calendar source", "sources"))) from None
        files, faults, bad_events = self.files(), [], 0
        counts: Counter[str] = Counter()
        for path in files:
            try:
                calendars = _calendars(path)
            except SourceFault as fault:
                faults.append(fault)
                continue
            for series in (series for calendar in calendars for series in _series(calendar)):
                events = _occurrences(series, since, until)
                bad_events += events is None
                counts.update(value for event in events or () for value in self._values(event))
        if len(faults) == len(files):
            # In a folder, a file's name is often an event's title or identifier.
            folder = SourceFault(f"{self.path} holds no readable .ics file; export the calendar there")
            raise faults[0] if files == [Path(self.path)] else folder
        return Seen(counts, self.path + skipped(len(faults), "unreadable files") + skipped(bad_events, "bad events"))

    def _values(self, event: Any) -> list[str]:
        if str(event.get("STATUS", "")).upper() == "CANCELLED":
            return []
        values = [str(value) for value in _listed(event.get(_PROPERTIES[self.use]))]
        return [value.lower().removeprefix("mailto:") for value in values] if self.use == "people" else values
