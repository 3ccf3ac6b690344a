"""Records and responses show nothing of their values, and the carrier stores only a well-formed record."""

import gmpy2
import pytest
import trio

from ppia.errors import ProtocolError
from ppia.suites.lists import split
from ppia.suites.paillier import arithmetic
from ppia.suites.ristretto import group
from ppia.suites.ristretto.suite import element_point, tag_of
from tests.support.devices import Inline
from tests.support.rounds import Round, suite_for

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


def test_ristretto_hides_which_slots_match():
    enrolled = Round("ristretto", SET, LETTERS)
    unblind = pow(enrolled.pending.exponent, -1, group.ORDER)

    def matching_positions():
        response = enrolled.respond(LETTERS[:6])
        tags = split(response["tags"], 16)
        return tuple(tag_of(group.times(unblind, V)) in tags for V in split(response["V"], 32))

    assert len({matching_positions() for _ in range(5)}) > 1


def test_paillier_hides_which_values_of_the_sample_match():
    enrolled = Round("paillier", {"kind": "vector", "length": 12, "max": 1}, [1] * 6 + [0] * 6)
    n = int.from_bytes(enrolled.record["n"])

    def matching_positions():
        response = enrolled.respond([1] * 12)
        triples = zip(split(response["A"], 256), split(response["Y"], 128), split(response["C"], 128), strict=True)
        return tuple(arithmetic.count_matches(n, enrolled.pending.exponent, [triple]) for triple in triples)

    assert len({matching_positions() for _ in range(5)}) > 1


def test_a_change_of_sign_that_slips_past_the_paillier_seal_leaves_no_trace(monkeypatch):
    enrolled = Round("paillier", {"kind": "set", "size": 1}, ["a"])
    n, _, R = (int.from_bytes(enrolled.secrets[name]) for name in "ndR")
    E, M = enrolled.pending.challenge["E"], enrolled.pending.challenge["M"]
    negated = (n * n - int.from_bytes(E[:256])).to_bytes(256) + E[256:]
    monkeypatch.setattr(arithmetic, "random_exponent", lambda: 12345)
    assert arithmetic.evaluate(n, 77, R, negated, M, [5]) == arithmetic.evaluate(n, 77, R, E, M, [5])
