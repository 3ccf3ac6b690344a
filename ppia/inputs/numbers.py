"""Numbers and durations, as typed."""

import math
import re
import unicodedata

from ppia.errors import BadInput

_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_THOUSANDS_OR_DECIMAL = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
_DURATION = re.compile(r"([0-9]{1,12}(?:[.,][0-9]{1,6})?) ?([a-z]*)")
_UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "weeks": 7 * 86400}
MAX_DURATION = 3660 * 86400


def plain_digits(text: str) -> str:
    """Fold full-width digits, odd spaces and typographic minus signs to ASCII."""
    return unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-").strip()


def parse_number(value: object, *, decimal_comma: bool = False) -> float:
    """A finite number. "0,5" is a half; "1,234" is ambiguous unless the caller knows that commas are decimal."""
    if isinstance(value, str) and len(value) < 100 and _NUMBER.fullmatch(text := plain_digits(value)):
        if not decimal_comma and _THOUSANDS_OR_DECIMAL.fullmatch(text):
            raise BadInput(f"'{text}' could be {text.replace(',', '')} or {text.replace(',', '.')}; write one of those")
        value = float(text.replace(",", "."))
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300:
        raise BadInput(f"{value!r:.80} is not a number")
    return value


def parse_whole(value: object) -> int:
    if isinstance(value, str) and re.fullmatch(r"[+-]?[0-9]{1,30}", text := plain_digits(value)):
        return int(text)
    number = parse_number(value)
    if number != math.floor(number):
        raise BadInput(f"{value!r} is not a whole number")
    return int(number)


def parse_duration(value: str | float) -> float:
    """Seconds, from a number of them or from "90s", "15m", "12h", "7d" or "2w"."""
    found = _DURATION.fullmatch(plain_digits(str(value)).lower())
    lengths = [length for unit, length in _UNITS.items() if found and unit.startswith(found[2])]
    if not found or not lengths:
        raise BadInput(f"'{value}' is not a duration; write it like 90s, 15m, 12h or 7d")
    seconds = parse_number(found[1]) * lengths[0]
    if not 0 < seconds <= MAX_DURATION:
        raise BadInput(f"the duration '{value}' must be above zero and at most ten years")
    return seconds
