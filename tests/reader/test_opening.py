"""What the reader makes of the input at a locked screen."""

import pytest

from ppia_reader.opening import OpeningDetector

LETTER = 30
ENTER = 28
MOVE = None


def keys(start, *codes):
    return [(start + 0.15 * number, code) for number, code in enumerate(codes)]


MID_SENTENCE = keys(0, *[LETTER] * 5)


@pytest.mark.parametrize(
    "inputs, opened_at, by",
    [
        ([(3, MOVE)], 3.2, "touch"),
        ([*MID_SENTENCE, (3, MOVE)], 3.2, "touch"),
        ([*MID_SENTENCE, (3, ENTER)], 3.2, "touch"),
        ([(1.5, MOVE), *keys(3, LETTER, LETTER, LETTER)], 3.5, "touch"),
        (keys(0.5, LETTER, LETTER, LETTER, ENTER), 1.2, "password"),
        ([*keys(2, *[LETTER] * 6), (5, MOVE)], 5.2, None),  # a password, and a click on the button
        ([(2, MOVE)], 4, None),  # a fingerprint
        ([], 3, None),
    ],
)
def test_a_touch_is_told_from_a_password_and_a_fingerprint(inputs, opened_at, by):
    detector = OpeningDetector(0)
    for now, code in inputs:
        if code is MOVE:
            detector.note_move(now)
        else:
            detector.note_press(code, now)
    assert detector.judge(opened_at) == by
