"""The `calendar` source: past entries of iCalendar files, with each occurrence of those that repeat.

`ics` cuts a file down to the parts that matter. The icalendar library parses those, and recurring-ical-events works
out the occurrences. Both come with the `sources` extra, so they are imported late.
"""

import re
import zoneinfo
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

from msgspec.structs import replace

from ppia.errors import missing_extra, os_reason
from ppia.inputs.text import check_encoding, decode_leniently, is_unicode
from ppia_agent.sources.base import Observation, RecordedSource, SourceFault, absolute, skipped
from ppia_agent.sources.ics import CleanCalendar, NotACalendar, clean_calendars

MAX_BYTES = 32 * 2**20
_PROPERTIES = {"title": "SUMMARY", "location": "LOCATION", "people": "ATTENDEE"}
_NOT_UTF8 = 'values that are not UTF-8 (set encoding, such as "windows-1252")'


def _text(path: Path, encoding: str | None) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise SourceFault(f"cannot read {path}: {os_reason(error)}; check this source's path") from None
    if len(data) > MAX_BYTES:
        raise SourceFault(f"{path} is larger than the limit of {MAX_BYTES} bytes; export fewer years")
    # A long line may be folded in the middle of a character (RFC 5545, 3.1), so those folds go before decoding.
    return decode_leniently(re.sub(rb"\r?\n[ \t](?=[\x80-\xbf])", b"", data), encoding)


def _parse(component: str, lines: list[str]) -> Any:
    import icalendar

    text = "\r\n".join([f"BEGIN:{component}", *lines, f"END:{component}", ""])
    return icalendar.Calendar.from_ical(text.encode(errors="replace"))


def _learn_zones(calendar: CleanCalendar) -> None:
    """Make this calendar's definitions of time zones the ones that its events are parsed with."""
    import icalendar

    # The library keeps the first definition of each name for the whole process. Choosing a provider clears them.
    icalendar.timezone.tzp.use_zoneinfo()
    for zone in calendar.zones:
        with suppress(Exception):  # events in a zone that is broken, like those in an unknown one, are in local time
            _parse("VTIMEZONE", zone)


def _named(lines: list[str], *names: str) -> list[str]:
    return [line for line in lines if re.split("[;:]", line, maxsplit=1)[0] in names]


def _event(lines: list[str]) -> Any:
    """One parsed event. It raises ValueError, or an error of the library's, if its occurrences cannot be known."""
    event = _parse("VEVENT", list(dict.fromkeys(lines)))
    # The parser passes over a property that it cannot read, and lists it here.
    unread = {str(name).upper() for name, _ in event.errors}
    for end in unread & {"DTEND", "DURATION"}:
        event.pop(end, None)  # the start is enough to place an event
    if "DTSTART" not in event or unread - {"DTEND", "DURATION"}:
        raise ValueError("it would be miscounted without its start, its rule or its exceptions")
    if any(re.search("FREQ=(SECONDLY|MINUTELY)", rule) for rule in _named(lines, "RRULE")):
        raise ValueError("it would outweigh every other entry")
    return event


def _series(calendar: CleanCalendar) -> Iterator[list[list[str]]]:
    """Each event together with its exceptions, which share its UID."""
    by_uid = defaultdict(list)
    for number, lines in enumerate(calendar.events):
        by_uid[next(iter(_named(lines, "UID")), number)].append(lines)
    return iter(by_uid.values())


def _occurrences(series: list[list[str]], default_zone: str | None, since: float, until: float) -> list[Any] | None:
    """The occurrences of one series between two Unix times, or None if it cannot be read."""
    import icalendar
    import recurring_ical_events

    calendar = icalendar.Calendar()
    with suppress(KeyError, ValueError, OSError):
        calendar["X-WR-TIMEZONE"] = zoneinfo.ZoneInfo(default_zone or "").key
    try:
        calendar.subcomponents = [_event(lines) for lines in series]
        span = [datetime.fromtimestamp(time).astimezone() for time in (since, until)]
        return list(recurring_ical_events.of(calendar).between(*span))
    except Exception:  # the libraries raise many kinds, and their messages may quote the event
        return None


def _texts(event: Any, name: str) -> list[str]:
    """Each value of a property, which an event may have several times."""
    found = event.get(name, [])
    if not isinstance(found, list):
        found = [found]
    return [str(value) for value in found]


class Calendar(RecordedSource, frozen=True, kw_only=True, tag="calendar"):
    path: str
    use: Literal["title", "location", "people"] = "title"
    encoding: str | None = None

    is_unattended: ClassVar[bool] = True  # entries repeat, and others arrive by sync

    def resolved(self, feature: str, folder: Path) -> Self:
        if self.encoding is not None:
            check_encoding(self.encoding)
        return replace(self, path=absolute(self.path, folder))

    def files(self) -> list[Path]:
        path = Path(self.path)
        return sorted(path.rglob("*.[iI][cC][sS]")) if path.is_dir() else [path]

    def read(self, since: float, until: float) -> Observation:
        try:
            import recurring_ical_events  # noqa: F401
        except ImportError:
            raise SourceFault(str(missing_extra("the calendar source", "sources"))) from None
        files, faults, bad_events, undecoded = self.files(), [], 0, 0
        counts: Counter[str] = Counter()
        for path in files:
            try:
                calendars = self._calendars(path)
            except SourceFault as fault:
                faults.append(fault)
                continue
            for calendar in calendars:
                if calendar.is_cancellation:
                    continue
                undecoded += self._drop_undecoded(calendar)
                _learn_zones(calendar)
                for series in _series(calendar):
                    events = _occurrences(series, calendar.default_zone, since, until)
                    bad_events += events is None
                    counts.update(value for event in events or () for value in self._values(event))
        if len(faults) == len(files):
            # A file in a folder is not named, because its name is often an event's title or identifier.
            folder = SourceFault(f"{self.path} holds no readable .ics file; export the calendar there")
            raise faults[0] if files == [Path(self.path)] else folder
        losses = skipped(len(faults), "unreadable files") + skipped(bad_events, "bad events")
        return Observation(counts, self.path + losses + skipped(undecoded, _NOT_UTF8))

    def _calendars(self, path: Path) -> list[CleanCalendar]:
        try:
            return clean_calendars(_text(path, self.encoding), _PROPERTIES[self.use])
        except NotACalendar:
            raise SourceFault(f"{path} is not a whole iCalendar file; export it again as .ics") from None

    def _drop_undecoded(self, calendar: CleanCalendar) -> int:
        """Remove the values that hold bytes of an unknown code page, and return how many there were."""
        dropped = 0
        for lines in calendar.events:
            for line in _named(lines, _PROPERTIES[self.use]):
                if not is_unicode(line):
                    lines.remove(line)
                    dropped += 1
        return dropped

    def _values(self, event: Any) -> list[str]:
        if any(status.upper() in ("CANCELLED", "CANCELED") for status in _texts(event, "STATUS")):
            return []
        values = _texts(event, _PROPERTIES[self.use])
        return [value.lower().removeprefix("mailto:") for value in values] if self.use == "people" else values
