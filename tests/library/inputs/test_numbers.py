import math

import pytest

from ppia.errors import BadInput
from ppia.inputs.numbers import MAX_WHOLE, number_reader, parse_duration, parse_number, parse_whole


@pytest.mark.parametrize(
    ("written", "number"),
    [
        *[(text, 0.5) for text in (0.5, "0.5", " 0,5 ", ".5", "+0,500", "5e-1", "5,0E-01", "０．５")],
        *[(text, 1234.5) for text in ("1,234.5", "1.234,5", "1 234,5", "1\u202f234,5", "1'234.5")],
        ("−3", -3),
        ("1.234", 1.234),
    ],
)
def test_spellings_of_a_number(written, number):
    assert parse_number(written) == number


@pytest.mark.parametrize(
    "written", ["", "nan", "inf", "1e999", math.inf, math.nan, True, None, [1], "1_000", "10²", "1,234,567", "3 ms"]
)
def test_other_things_are_not_numbers(written):
    with pytest.raises(BadInput, match="is not a number"):
        parse_number(written)


def test_a_comma_before_three_digits_is_ambiguous():
    with pytest.raises(BadInput, match=r"could be 1234 or 1\.234"):
        parse_number("1,234")


def test_a_table_tells_whether_commas_are_decimal():
    assert number_reader(["1,234", "0,5"], ",")("1,234") == 1.234
    assert number_reader(["1,234"], ";")("1,234") == 1.234
    assert number_reader(["1.234"], ";")("1.234") == 1.234
    with pytest.raises(BadInput, match="could be"):
        number_reader(["1,234", "7"], ",")("1,234")
    with pytest.raises(BadInput, match="may group thousands"):
        number_reader(["1.234", "0,5"], ";")("1.234")


@pytest.mark.parametrize(("written", "number"), [("007", 7), ("7,0", 7), (7.0, 7), (str(-MAX_WHOLE), -MAX_WHOLE)])
def test_whole_numbers(written, number):
    assert parse_whole(written) == number


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ("7.5", "not a whole number"),
        ("1.000", "could be 1000"),
        (MAX_WHOLE + 1, "too large"),
        (str(MAX_WHOLE + 1), "too large"),
        ("9007199254740993.0", "too large"),
    ],
)
def test_whole_numbers_are_never_rounded(written, message):
    with pytest.raises(BadInput, match=message):
        parse_whole(written)


@pytest.mark.parametrize(
    ("written", "seconds"),
    [(90, 90), ("90s", 90), ("15 min", 900), ("1,5H", 5400), ("7 days", 604800), ("3660d", 3660 * 86400)],
)
def test_durations(written, seconds):
    assert parse_duration(written) == seconds


@pytest.mark.parametrize("written", ["", "0s", "-1h", "3661d", "2 months", "5ms", True])
def test_bad_durations(written):
    with pytest.raises(BadInput, match="duration"):
        parse_duration(written)
