"""Taking from an iCalendar file (RFC 5545) only the parts that ppia uses.

Real calendars break the format all the time: descriptions run over several lines, addresses hold stray quotes, and
rules are left empty. A parser gives up on the event or the whole file for that. So this module goes through the lines
first. It keeps an event's times, its status and one wanted property, and writes them out again in a clean form. Only
that reaches the icalendar library, one event at a time, and a flaw anywhere else costs nothing.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

_DATES = {"DTSTART", "DTEND", "RDATE", "EXDATE", "RECURRENCE-ID"}
_EVENT_PROPERTIES = _DATES | {"DURATION", "RRULE", "SEQUENCE", "STATUS", "UID"}
_ZONE_PROPERTIES = {"TZID", "DTSTART", "RRULE", "RDATE", "TZOFFSETFROM", "TZOFFSETTO"}
_ZONE_PARTS = ("STANDARD", "DAYLIGHT")

_BOUNDARY = re.compile(
    r"(BEGIN|END) ?: ?(V(?:CALENDAR|EVENT|TODO|JOURNAL|FREEBUSY|TIMEZONE|ALARM|AVAILABILITY|LOCATION|RESOURCE|VENUE)"
    r"|STANDARD|DAYLIGHT|AVAILABLE|PARTICIPANT|X-[\w-]+)",
    re.IGNORECASE,
)
_NAME = re.compile(r"[A-Za-z-]+(?=[;:])")
# The parameters end at the first colon outside quotes or, if a quote is never closed, at the first of all.
_VALUE = re.compile(r'(?:[^":]|"[^"]*")*+:(.*)|[^:]*:(.*)', re.DOTALL)
# Outlook leaves a colon unquoted in a zone's name, as in (UTC+01:00), so a date is found by its own shape.
_DATE_VALUE = re.compile(r":\s*(\d{4}-?\d\d-?\d\d.*)")
_ZONE_PARAMETER = re.compile(r';TZID=(?:"([^"]*)"|([^;"]*))', re.IGNORECASE)
# Outlook leaves a cancelled meeting's STATUS at CONFIRMED, and puts a word and a colon before its title. These are that
# word in English, German, French, Spanish, Italian, Portuguese and Dutch.
_CANCELLED_TITLE = re.compile(
    r"\s*(?:cancell?ed(?: event)?|abgesagt|annulée?|cancelad[oa]|annullat[oa]|geannuleerd)\s*:", re.IGNORECASE
)


class NotACalendar(ValueError):
    """The text holds no calendar, or its last one is cut short."""


@dataclass
class CleanCalendar:
    """One VCALENDAR. Each zone and each event is a list of content lines, without its BEGIN and END."""

    zones: list[list[str]] = field(default_factory=list)
    events: list[list[str]] = field(default_factory=list)
    default_zone: str | None = None  # from X-WR-TIMEZONE
    is_cancellation: bool = False  # whether it is a message that calls its events off (RFC 5546, 3.2.5)


def _unfolded_lines(text: str) -> Iterator[str]:
    text = re.sub(r"\n[ \t]", "", re.sub(r"[\r\n]+", "\n", text).lstrip())
    # Files that were joined may lack a line break between them, and may each have a byte-order mark.
    text = re.sub(r"(?i)(?<=\nEND:VCALENDAR)(?=\S)", "\n", text)
    return (line.strip().strip("\ufeff\0\x1a") for line in text.split("\n"))


def _name(line: str) -> str | None:
    found = _NAME.match(line)
    # "Location: upstairs" is a line of a description that was not folded, and not a property.
    if not found or (not found[0].isupper() and line.startswith(": ", found.end())):
        return None
    return found[0].upper()


def _value(line: str) -> str:
    found = _VALUE.match(line)
    return (found[1] or found[2] or "") if found else ""


def _clean_dates(name: str, line: str) -> str | None:
    if not (found := _DATE_VALUE.search(line)):
        return f"{name}:{value}" if (value := _value(line).strip(" ,")) else None
    parameters, value = line[: found.start()], re.sub(r"[-:\s]", "", found[1]).strip(",").upper()
    kept = ";VALUE=PERIOD" if "/" in value else "" if "T" in value else ";VALUE=DATE"
    if "T" in value and (zone := _ZONE_PARAMETER.search(parameters)):
        kept += f';TZID="{zone[1] or zone[2]}"'
    if ";RANGE=THISANDFUTURE" in parameters.upper():
        kept += ";RANGE=THISANDFUTURE"
    return f"{name}{kept}:{value}"


def _clean(name: str, line: str) -> str | None:
    """A property without the parameters that do not matter, or None if it says nothing."""
    if name in _DATES:
        return _clean_dates(name, line)
    value = _value(line)
    if name == "RRULE":
        parts = value.upper().replace(" ", "").split(";")
        value = ";".join(part for part in parts if part and not part.endswith("=") and not part.startswith("X-"))
    if name == "SEQUENCE" and not re.fullmatch(r"\s*[0-9]{1,9}", value):
        return None
    return f"{name}:{value.strip()}" if value.strip() else None


def clean_calendars(text: str, wanted: str) -> list[CleanCalendar]:
    """The calendars in a file. Besides their times, the events keep only the property `wanted`, such as SUMMARY."""
    calendars: list[CleanCalendar] = []
    inside: list[str] = []  # the components that have begun and not ended, outermost first
    for line in _unfolded_lines(text):
        if boundary := _BOUNDARY.fullmatch(line):
            edge, component = boundary[1].upper(), boundary[2].upper()
            if (edge, component) == ("BEGIN", "VCALENDAR"):
                calendars.append(CleanCalendar())
                inside = [component]
            elif inside:
                _cross_boundary(calendars[-1], inside, edge, component)
        elif inside and (name := _name(line)):
            _keep_if_used(calendars[-1], inside[-1], name, line, wanted)
    if inside or not calendars:
        raise NotACalendar
    return calendars


def _cross_boundary(calendar: CleanCalendar, inside: list[str], edge: str, component: str) -> None:
    if component in _ZONE_PARTS:
        if "VTIMEZONE" in inside:
            calendar.zones[-1].append(f"{edge}:{component}")
    elif edge == "END":
        if component in inside:
            del inside[inside.index(component) :]
    elif component in ("VEVENT", "VTIMEZONE"):
        inside[1:] = [component]  # these never nest, so one that lacks its END stops here
        (calendar.events if component == "VEVENT" else calendar.zones).append([])
    else:
        inside.append(component)


def _keep_if_used(calendar: CleanCalendar, component: str, name: str, line: str, wanted: str) -> None:
    if component == "VEVENT" and name == "SUMMARY" and _CANCELLED_TITLE.match(_value(line)):
        calendar.events[-1].append("STATUS:CANCELLED")
    elif component == "VCALENDAR" and name == "METHOD":
        calendar.is_cancellation = _value(line).strip().upper() == "CANCEL"
    elif component == "VCALENDAR" and name == "X-WR-TIMEZONE":
        calendar.default_zone = _value(line).strip()
    elif component == "VTIMEZONE" and name in _ZONE_PROPERTIES and (cleaned := _clean(name, line)):
        calendar.zones[-1].append(cleaned)
    elif component == "VEVENT" and (name == wanted or name in _EVENT_PROPERTIES) and (cleaned := _clean(name, line)):
        calendar.events[-1].append(cleaned)
