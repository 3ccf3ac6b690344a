from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ppia.errors import BadInput
from ppia.inputs.times import TimeReader, Unread, check_time_format

NOW = datetime(2026, 12, 21, 12).timestamp()
DAY = datetime(2026, 12, 20)
EVENING = datetime(2026, 12, 20, 21, 30)
EVENING_UTC = EVENING.replace(tzinfo=UTC)


def read(*texts, time_format=None):
    reader = TimeReader(NOW, time_format)
    return reader.choose([reader.possible_times(text) for text in texts])


FORMS = {
    DAY: """2026-12-20 | 2026/12/20 | 2026.12.20 | 2026. 12. 20. | 2026年12月20日 | 20261220 | 46376 | 20.12.2026
        | 20. 12. 2026 | 20.12.26 | 20/12/2026 | 20/12/26 | 20-12-2026 | 12/20/2026 | 12/20/26 | 12.20.2026
        | 20 Dec 2026 | 20-Dec-26 | 20DEC2026 | Dec. 20, 2026 | Sunday, December 20th, 2026 | 2026-Dec-20
        | 20. Dezember 2026 | 20 déc. 2026 | 20 de diciembre de 2026 | 12/20/2026 12:00 AM | 19.12.2026 24:00""",
    EVENING: """2026-12-20T21:30 | 2026/12/20 21:30:00 | 2026-12-20 9:30 pm | 20261220213000 | 20261220T2130
        | 20.12.2026, 21:30 Uhr | 20.12.2026 21.30.00 | 20/12/2026 21h30 | 12/20/2026, 9:30:00\u202fPM
        | Dec 20, 2026 at 9:30 p.m. | Sun Dec 20 21:30:00 2026 | 20.12.2026 21:30:00,000""",
    EVENING_UTC: """2026-12-20 21:30:00 UTC | 2026-12-20 22:30:00 +0100 | 2026-12-20 21:30:00 +0000 UTC | 1797802200
        | 1797802200000 | 1797802200.0 | Sun, 20 Dec 2026 16:30:00 -0500 | 20/Dec/2026:18:00:00 -0330
        | 20.12.2026 22:30 CET | 12/20/2026 10:30 PM GMT+1 | Sun Dec 20 13:30:00 PST 2026
        | Sun Dec 20 2026 22:30:00 GMT+0100 (Central European Standard Time)""",
}


@pytest.mark.parametrize(("time", "text"), [(time, text.strip()) for time in FORMS for text in FORMS[time].split("|")])
def test_usual_forms(time, text):
    assert read(text) == [time.timestamp()]


@pytest.mark.parametrize(
    "text", ["", "soon", "31.02.2026", "13/13/2026", "20.12.2026 25:00", "20 Foo 2026", "Dec 20 09:30", "7", "9" * 99]
)
def test_what_is_no_time(text):
    assert read(text) == [Unread.MALFORMED]


def test_one_row_settles_the_order_for_the_file():
    assert read("01/02/2026", "13/02/2026")[0] == datetime(2026, 2, 1).timestamp()
    assert read("01/02/2026", "02/13/2026")[0] == datetime(2026, 1, 2).timestamp()
    assert read("26/12/20", "25/01/31")[0] == DAY.timestamp()


def test_what_stays_ambiguous_is_not_guessed():
    assert read("01/02/2026", "05/05/2026", "2026-12-20") == [Unread.AMBIGUOUS, Unread.AMBIGUOUS, DAY.timestamp()]
    assert read("26-12-20") == [Unread.AMBIGUOUS]
    assert read("20/12/2026", "12/20/2026", "01/02/2026") == [DAY.timestamp(), DAY.timestamp(), Unread.AMBIGUOUS]
    assert read("05/05/2026") == [datetime(2026, 5, 5).timestamp()]


def test_a_format_settles_the_order_with_or_without_the_clock():
    times = read("01/02/2026", "01/02/2026 09:30", "13/02/2026", time_format="%m/%d/%Y")
    assert times == [datetime(2026, 1, 2).timestamp(), datetime(2026, 1, 2, 9, 30).timestamp(), Unread.MALFORMED]
    assert read("day 354 of 2026", time_format="day %j of %Y") == [DAY.timestamp()]


@pytest.mark.parametrize("time_format", ["", "DD/MM/YYYY", "%d/%m", "%d/%M/%Y", "%Q", "%d %d %m %Y", "%\0"])
def test_a_format_without_a_date_is_refused(time_format):
    with pytest.raises(BadInput, match="strptime codes"):
        check_time_format(time_format)


@given(
    st.lists(st.integers(0, 2000), min_size=1, max_size=4),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d-%m-%Y", "%b %d, %Y"]),
)
def test_a_date_is_read_rightly_or_called_ambiguous(days_ago, form):
    days = [DAY - timedelta(days=ago) for ago in days_ago]
    for day, time in zip(days, read(*(day.strftime(form) for day in days)), strict=True):
        assert time == day.timestamp() or (time is Unread.AMBIGUOUS and max(each.day for each in days) <= 12)


@given(st.lists(st.sampled_from([*"0129./-: +T,Z٣", "20", "12", "2026", "0000", "Dec", "pm", "99"]), max_size=16))
def test_no_text_raises(pieces):
    assert isinstance(read("".join(pieces))[0], float | Unread)
