"""What a receiver's answer means."""

import pytest

from ppia_carrier.notify import answers
from ppia_carrier.notify.answers import Answer, Kind

NOW = 784111747  # half a minute before the date below


@pytest.mark.parametrize(
    ("status", "retry_after", "body", "kind", "pause"),
    [
        (202, "", b"", Kind.ACCEPTED, 0),
        (400, "", b'{"err": "invalid_request", "description": "unknown type"}', Kind.MALFORMED, 0),
        (400, "", b"invalid_payload\n", Kind.MALFORMED, 0),
        (413, "", b"", Kind.MALFORMED, 0),
        (400, "", b'{"err": "invalid_key"}', Kind.REFUSED, 0),
        (400, "", b"bad signature \xff", Kind.REFUSED, 0),
        pytest.param(400, "", b'{"a":' + b"[" * 8000, Kind.REFUSED, 0, id="nested"),
        (404, "30", b"", Kind.REFUSED, 0),
        (500, "", b"", Kind.REFUSED, 0),
        (410, "", b"channel_is_archived", Kind.BUSY, 300),
        (429, "30", b"", Kind.BUSY, 30),
        (503, "Sun, 06 Nov 1994 08:49:37 GMT", b"", Kind.BUSY, 30),
        (503, "Sun, 06 Nov 99999999999 08:49:37 GMT", b"", Kind.BUSY, 0),
        (429, "nan", b"", Kind.BUSY, 0),
        (429, "-5", b"", Kind.BUSY, 0),
    ],
)
def test_an_answer_is_read_by_its_status_its_body_and_its_retry_after(status, retry_after, body, kind, pause):
    answer = answers.read(status, retry_after, body, [], NOW)
    assert (answer.kind, answer.pause) == (kind, pause)


def test_a_reason_is_one_short_line_without_the_receivers_passwords():
    passwords = answers.passwords_in("https://me:pw-1@h.example/events/invented%2Bpath?key=invented-key", "Bearer t-1")
    said = b"no events at invented+path\nfor pw-1, invented-key or t-1 " + b"x" * 5000
    reason = answers.read(404, "", said, passwords, NOW).reason
    assert reason.startswith(r"no events at ...\nfor ..., ... or ... xxx") and len(reason) < 210


@pytest.mark.parametrize("vital", ["alarm", "alarm-escalated", "revoked"])
def test_a_vital_event_is_given_up_only_in_part_and_once_the_rest_is_accepted(vital):
    malformed = {"risk": Answer(Kind.MALFORMED)}
    assert answers.fate("enrolled", [], malformed) == (["risk"], ["risk"], [])
    assert answers.fate(vital, [], malformed) == ([], [], ["risk"])
    assert answers.fate(vital, [], malformed | {"end": Answer(Kind.BUSY)}) == ([], [], ["risk", "end"])
    assert answers.fate(vital, [], malformed | {"end": Answer(Kind.ACCEPTED)}) == (["end", "risk"], ["risk"], [])
    assert answers.fate(vital, ["end"], malformed) == (["end", "risk"], ["risk"], [])
