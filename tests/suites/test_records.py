"""What set-up gives the carrier shows nothing of the profile, and the carrier stores only a well-formed record."""

import gmpy2
import pytest
import trio

from ppia.errors import ProtocolError
from ppia.suites.lists import split
from ppia.suites.ristretto.suite import element_point
from tests.devices import Inline
from tests.suites.rounds import Round, suite_for

SET = {"kind": "set", "size": 12}
LETTERS = list("abcdefghijkl")


def test_jacobi_symbols_say_nothing():
    record = Round("paillier", SET, LETTERS).record
    n = int.from_bytes(record["n"])
    values = split(record["E"], 256) + split(record["M"], 128)
    assert {gmpy2.jacobi(int.from_bytes(value), n) for value in values} == {1}


def test_slots_are_stored_in_random_order():
    enrolled = Round("ristretto", SET, LETTERS)
    in_order = [element_point(enrolled.key, "f", letter) for letter in LETTERS]
    slots = split(enrolled.record["T"], 32)
    assert sorted(slots) == sorted(in_order)
    assert slots != in_order


def test_padding_is_fresh_and_not_derived_from_the_key():
    suite, key = suite_for("ristretto", SET), bytes(32)
    first, second = (set(split(suite.set_up(key, ("a",), lambda _: None).record["T"], 32)) for _ in range(2))
    assert len(first) == 12
    assert first & second == {element_point(key, "f", "a")}


@pytest.mark.parametrize(
    ("suite", "field", "change", "code"),
    [
        ("ristretto", "T", lambda T: T[32:], "bad-length"),
        ("ristretto", "T", lambda T: bytes(32) + T[32:], "bad-value"),
        ("ristretto", "Z", lambda Z: Z[:-1] + bytes([Z[-1] | 128]), "bad-value"),
        ("paillier", "E", lambda E: E + E[:256], "bad-length"),
        ("paillier", "E", lambda E: bytes(256) + E[256:], "bad-value"),
        ("paillier", "M", lambda M: bytes(128) + M[128:], "bad-value"),
        ("paillier", "n", lambda n: bytes(64) + n[64:], "bad-value"),
    ],
)
def test_a_malformed_record_is_refused(suite, field, change, code):
    enrolled = Round(suite, {"kind": "set", "size": 2}, ["a"])
    record = enrolled.record | {field: change(enrolled.record[field])}
    with pytest.raises(ProtocolError) as refusal:
        trio.run(enrolled.suite.blind, record, bytes(range(64)), Inline())
    assert refusal.value.code == code
