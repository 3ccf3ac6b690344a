import sys
from datetime import UTC, datetime, timedelta

import pytest

from ppia_agent.sources.base import SourceFault
from ppia_agent.sources.calendar import Calendar
from tests.support.sources import SET, sampler_of, values_of

MARCH = [datetime(2025, month, 1, tzinfo=UTC).timestamp() for month in (3, 4)]
WEEKLY = "DTSTART;TZID=Europe/Paris:20240101T090000 DURATION:PT1H RRULE:FREQ=WEEKLY"
ONCE = "DTSTART:20250310T090000Z"


def ics(*events):
    """Each event is its lines, with spaces between them."""
    body = " ".join(f"BEGIN:VEVENT {event} END:VEVENT" for event in events)
    return "\r\n".join(f"BEGIN:VCALENDAR VERSION:2.0 {body} END:VCALENDAR".split()) + "\r\n"


@pytest.fixture
def read(tmp_path):
    def read(content, span=MARCH, **keys):
        (tmp_path / "a.ics").write_bytes(content if isinstance(content, bytes) else content.encode())
        return Calendar(path=str(tmp_path / "a.ics"), **keys).read(*span)

    return read


def test_recurring_entries_with_their_exceptions(read):
    text = ics(
        f"UID:1 SUMMARY:Choir {WEEKLY} EXDATE;TZID=Europe/Paris:20250303T090000",
        "UID:1 SUMMARY:Concert RECURRENCE-ID;TZID=Europe/Paris:20250310T090000 DTSTART:20250311T190000Z",
        "UID:1 SUMMARY:Choir RECURRENCE-ID:20250317T080000Z DTSTART:20250317T080000Z STATUS:CANCELLED",
        "UID:2 SUMMARY:Birthday DTSTART;VALUE=DATE:19900315 RRULE:FREQ=YEARLY",
        "SUMMARY:Floating DTSTART:20250320T100000",
        "SUMMARY:Later DTSTART:20250420T100000Z",
    )
    assert read(text).counts == {"Choir": 2, "Concert": 1, "Birthday": 1, "Floating": 1}


@pytest.mark.parametrize("use", ["title", "location", "people"])
@pytest.mark.parametrize("title", ["Canceled: Budget", "Cancelled: Budget", "Abgesagt: Budget", "Annulé\u00a0: Budget"])
def test_a_meeting_that_outlook_cancels_by_its_title_does_not_count(read, title, use):
    details = "STATUS:CONFIRMED LOCATION:Hall ATTENDEE:mailto:a@x.test"
    text = ics(
        f"UID:1 SUMMARY:Budget {WEEKLY} {details}",
        f"UID:1 SUMMARY:TITLE RECURRENCE-ID:20250317T080000Z DTSTART:20250317T080000Z {details}",
        f"UID:2 {ONCE} {details} SUMMARY;LANGUAGE=en-US:TITLE",
    )
    assert read(text.replace("TITLE", title), use=use).counts.total() == 4  # of five Mondays


def test_a_meeting_about_cancellations_counts_and_a_cancelling_message_does_not(read):
    text = ics(f"SUMMARY:TITLE {ONCE}").replace("TITLE", "Cancelled orders: review")
    assert read(text).counts == {"Cancelled orders: review": 1}
    assert read(text.replace("VERSION:2.0", "METHOD:CANCEL")).counts == {}


def test_a_series_follows_its_zone_into_summer_time(read):
    seven = datetime(2025, 3, 31, 7, tzinfo=UTC).timestamp()
    assert read(ics(f"SUMMARY:Choir {WEEKLY}"), (seven, seven + 60)).counts == {"Choir": 1}


def test_locations_and_people(read):
    text = ics(rf"{ONCE} LOCATION:Hall\,2 ATTENDEE;CN=A:MAILTO:A@x.test ATTENDEE:mailto:b@x.test", ONCE)
    assert read(text, use="location").counts == {"Hall,2": 1}
    assert read(text, use="people").counts == {"a@x.test": 1, "b@x.test": 1}


@pytest.mark.parametrize(
    "bad",
    ["", "DTSTART:soon", f"{ONCE} RRULE:FREQ=OFTEN", f"{ONCE} RRULE:FREQ=MINUTELY;COUNT=9", f"{WEEKLY} EXDATE:never"],
)
def test_a_bad_event_costs_only_itself(read, bad):
    counts, detail = read(ics(f"SUMMARY:secret {bad}", f"SUMMARY:Good {ONCE}"))
    assert counts == {"Good": 1}
    assert detail.endswith("a.ics; bad events skipped: 1")


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\r\n", "\n").encode("utf-8-sig"),
        lambda text: text.encode().replace(b"\xc3", b"\xc3\r\n "),
        lambda text: text.replace("Le ", "Le \r\n "),
        lambda text: "\r\n" + text.replace("\r\n", "  \r\n\r\n"),
        lambda text: ics() + text,
    ],
)
def test_a_file_however_it_was_saved(read, save):
    assert read(save(ics(f"SUMMARY:Le_café {ONCE}").replace("_", " "))).counts == {"Le café": 1}


@pytest.mark.parametrize("text", ["", "secret", ics(f"SUMMARY:secret {ONCE}")[:-20], ics() + ics(ONCE)[:-20]])
def test_a_broken_file_is_named_and_not_quoted(read, text):
    with pytest.raises(SourceFault, match=r"a\.ics is not a whole iCalendar file; export it again as \.ics$"):
        read(text)


def test_a_huge_file_is_refused(read, monkeypatch):
    monkeypatch.setattr("ppia_agent.sources.calendar.MAX_BYTES", 20)
    with pytest.raises(SourceFault, match="larger than the limit"):
        read(ics())


def test_the_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "recurring_ical_events", None)
    with pytest.raises(SourceFault, match="'sources' extra"):
        read(ics())


def test_a_file_in_a_folder_is_never_named(tmp_path):
    (tmp_path / "secret.ics").write_text("broken")
    with pytest.raises(SourceFault, match="holds no readable"):
        Calendar(path=str(tmp_path)).read(*MARCH)


async def test_a_folder_of_files_through_the_sampler(tmp_path):
    (tmp_path / "work").mkdir()
    (tmp_path / "broken.ics").write_text("broken")
    for title, days in {"Recent": 1, "Old": 30}.items():
        start = datetime.now(UTC) - timedelta(days=days)
        (tmp_path / f"work/{title}.ICS").write_text(ics(f"SUMMARY:{title} DTSTART:{start:%Y%m%dT%H%M%SZ}"))
    sampler = sampler_of(tmp_path, kind="calendar", path=".")
    assert await values_of(sampler) == ["Recent"]
    assert await sampler.history({"it": SET}) == {"it": ["Old", "Recent"]}
    assert sampler.health()[0].detail == f"{tmp_path}; unreadable files skipped: 1"


def with_lines(event="", header=""):
    """A calendar with one event in March, and more lines as they are given."""
    lines = ["BEGIN:VCALENDAR", header, "BEGIN:VEVENT", "SUMMARY:Good", event, ONCE, "END:VEVENT", "END:VCALENDAR"]
    return "\r\n".join(filter(None, lines)).replace("|", "\r\n").encode(errors="surrogateescape")


@pytest.mark.parametrize(
    "flaw",
    [
        "RRULE:",
        "EXDATE;VALUE=DATE:|RDATE:|DTEND:|DURATION:|RECURRENCE-ID:|UID:",
        "RRULE:FREQ=YEARLY;BYMONTH=3, 4;X-NOTE=a;UNTIL=;",
        "EXDATE:20250311T090000Z,",
        "DTEND:later",
        "DURATION:an hour",
        "SEQUENCE:first|DTSTAMP:today|CREATED:00001231T000000Z|GEO:here|PRIORITY:high",
        'X-APPLE-STRUCTURED-LOCATION;VALUE=URI;X-ADDRESS="1 Mill Lane|Oldtown|Nowhere";X-TITLE=Mill:geo:1.5,2.5',
        "DESCRIPTION:Agenda|Summary: none|Status: cancelled|Duration: 1 hour|END: 5 pm|BEGIN:early",
        "DESCRIPTION:caf\udce9 \0",
        'ORGANIZER;CN="Ana "A" Lee:mailto:a@x.test|LOCATION;=:x',
        "BEGIN:VALARM|TRIGGER:soon|SUMMARY:Alarm|DURATION:x|END:VALARM",
        "END:VALARM",
        ONCE,
        pytest.param("ATTACH:" + "A" * 2**21, id="a long attachment"),
    ],
)
def test_a_flaw_in_an_unused_part_of_an_event_costs_nothing(read, tmp_path, flaw):
    assert read(with_lines(event=flaw)) == ({"Good": 1}, str(tmp_path / "a.ics"))


@pytest.mark.parametrize(
    "flaw",
    [
        "X-WR-CALDESC:Public holidays|and other days off",
        "X-WR-CALNAME:F\udceates|CALSCALE:gregorian|REFRESH-INTERVAL;VALUE=DURATION:daily",
        "X-WR-TIMEZONE:Somewhere Else",
        "X-WR-TIMEZONE:",
        "BEGIN:VTIMEZONE|TZID:Unused|BEGIN:STANDARD|TZOFFSETTO:east|END:STANDARD|END:VTIMEZONE",
        "BEGIN:VTODO|DUE:soon|SUMMARY:Task|END:VTODO",
        "BEGIN:VEVENT|SUMMARY:Unclosed|DTSTART:20200101T000000Z|BEGIN:VALARM",
    ],
)
def test_a_flaw_elsewhere_in_the_file_costs_nothing(read, tmp_path, flaw):
    content = b"Exported today\r\n" + with_lines(header=flaw) + b"\r\n<!-- cached -->"
    assert read(content) == ({"Good": 1}, str(tmp_path / "a.ics"))


def test_a_flawed_parameter_keeps_its_value(read):
    content = with_lines('ATTENDEE;CN=Lee, Ana;;X:mailto:a@x.test|ATTENDEE;CN="B: b":mailto:b@x.test')
    assert read(content, use="people").counts == {"a@x.test": 1, "b@x.test": 1}


def test_a_value_in_a_code_page_needs_the_encoding(read):
    content = ics(f"SUMMARY:Café {ONCE}", f"SUMMARY:Good {ONCE}").encode("cp1252")
    counts, detail = read(content)
    assert counts == {"Good": 1}
    assert "set encoding" in detail
    assert read(content, encoding="cp1252").counts == {"Café": 1, "Good": 1}


@pytest.mark.parametrize("name", ["Customized Time Zone", "(UTC+01:00) Amsterdam, Berlin"])
@pytest.mark.parametrize("joined", [False, True])
def test_a_zones_name_belongs_to_its_own_calendar(tmp_path, name, joined):
    """The three events are at one instant, each by the clock of its own zone. The zone is defined after its use."""
    for title, offset, hour in [("East", "+0900", 21), ("West", "-0800", 4), ("Middle", "+0100", 13)]:
        zone = f"BEGIN:STANDARD|DTSTART:16010101T000000|TZOFFSETFROM:{offset}|TZOFFSETTO:{offset}|END:STANDARD"
        text = (
            f"BEGIN:VCALENDAR|BEGIN:VEVENT|SUMMARY:{title}|DTSTART;TZID={name}:20250310T{hour:02}0000|END:VEVENT|"
            f"BEGIN:VTIMEZONE|TZID:{name}|{zone}|END:VTIMEZONE|END:VCALENDAR"
        )
        with (tmp_path / ("all.ics" if joined else f"{title}.ics")).open("a") as file:
            file.write(text.replace("|", "\r\n"))
    noon = datetime(2025, 3, 10, 12, tzinfo=UTC).timestamp()
    assert Calendar(path=str(tmp_path)).read(noon - 60, noon + 60).counts == {"East": 1, "West": 1, "Middle": 1}
