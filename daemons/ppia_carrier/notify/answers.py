"""What a receiver's answer means, and what then becomes of the event. Nothing here does I/O."""

from collections.abc import Collection, Mapping
from email.utils import mktime_tz, parsedate_tz
from enum import Enum, auto
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

import msgspec

from ppia.errors import printable
from ppia_carrier.events import URGENT

LONGEST_REASON = 200  # characters
_GONE_SECONDS = 300
_BUSY_STATUSES = (429, 502, 503, 504)
# A receiver that is set up wrongly can call anything malformed, so its word alone does not lose one of these.
_VITAL = (*URGENT, "revoked")


class Kind(Enum):
    ACCEPTED = auto()
    MALFORMED = auto()  # It says that the message itself is at fault.
    REFUSED = auto()  # It may take this message later, and others now.
    BUSY = auto()  # It takes nothing for now, or cannot be reached.


class Answer(NamedTuple):
    kind: Kind
    summary: str = ""
    reason: str = ""  # in the receiver's own words
    pause: float = 0  # seconds for which it wants nothing

    def __str__(self) -> str:
        if self.reason:
            return f"{self.summary}, saying: {self.reason}"
        return self.summary


class Fate(NamedTuple):
    """Where one try leaves an event. Its messages are known by their names."""

    done: list[str]  # accepted or given up, in this try or before
    given_up: list[str]  # in this try
    waiting: list[str]


class _TokenError(msgspec.Struct):
    err: str


def _is_malformed(status: int, body: str) -> bool:
    """A bare 400 does not count, as many webhooks answer a wrong secret with it."""
    if status != 400:
        return status in (413, 422)
    if body == "invalid_payload":  # from Slack
        return True
    try:
        # The other errors of RFC 8935 are about keys, names and rights, which an operator can mend.
        return msgspec.json.decode(body, type=_TokenError).err == "invalid_request"
    except (msgspec.DecodeError, RecursionError):
        return False


def _pause(retry_after: str, now: float) -> float:
    """The header holds seconds or a date. Anything else asks for no pause."""
    if retry_after.isdecimal():
        return float(retry_after)
    try:
        date = parsedate_tz(retry_after)
        return max(0, mktime_tz(date) - now) if date else 0
    except (ValueError, OverflowError):
        return 0


def passwords_in(url: str, secret: str) -> list[str]:
    """What a receiver's reason must not bring into a log. An error page often repeats the request."""
    parts = urlsplit(url)
    whole = [parts.path.strip("/"), parts.query, parts.password or ""]
    pieces = [*parts.path.split("/"), *(pair.partition("=")[2] for pair in parts.query.split("&"))]
    found = whole + [piece for piece in pieces if len(piece) >= 8] + secret.split()
    return sorted({form for each in found if each for form in (each, unquote(each))}, key=len, reverse=True)


def read(status: int, retry_after: str, body: bytes, passwords: Collection[str], now: float) -> Answer:
    if 200 <= status < 300:
        return Answer(Kind.ACCEPTED)
    text = body.decode(errors="replace").strip()
    reason = text
    for password in passwords:
        reason = reason.replace(password, "...")
    answer = Answer(Kind.REFUSED, f"it answered with HTTP status {status}", printable(reason, LONGEST_REASON))
    if status == 410:
        return answer._replace(kind=Kind.BUSY, pause=_GONE_SECONDS)
    if status in _BUSY_STATUSES:
        return answer._replace(kind=Kind.BUSY, pause=_pause(retry_after, now))
    if _is_malformed(status, text):
        return answer._replace(kind=Kind.MALFORMED)
    return answer


def fate(event_type: str, done_before: Collection[str], answers: Mapping[str, Answer]) -> Fate:
    """A malformed message is given up, unless the event is vital and the receiver has accepted nothing of it."""
    done = [*done_before, *(name for name, answer in answers.items() if answer.kind is Kind.ACCEPTED)]
    given_up = []
    if done or event_type not in _VITAL:
        given_up = [name for name, answer in answers.items() if answer.kind is Kind.MALFORMED]
    done += given_up
    return Fate(done, given_up, [name for name in answers if name not in done])
