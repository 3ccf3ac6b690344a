"""Both suites equal the plaintext oracle, on empty, repeated and unequal inputs too."""

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.support import oracle
from tests.support.rounds import Round

pytestmark = pytest.mark.parametrize("suite", ["ristretto", "paillier"])
quick = settings(max_examples=15)

# Small domains and lists longer than `size`, so that matches, repeats and dropped values are all common.
words = st.lists(st.sampled_from("abcdefg"), max_size=7)
cells = st.lists(st.builds("{},{}".format, st.integers(-1, 2), st.integers(-1, 1)), max_size=4)
numbers = st.lists(st.integers(-3, 3).map(str), max_size=4)
levels = st.one_of(st.just([]), st.lists(st.integers(0, 3), min_size=3, max_size=3))
readings = st.lists(st.integers(-8, 40).map(lambda n: n / 32), min_size=3, max_size=3)


def check(suite, table, profile, sample):
    enrolled = Round(suite, table, profile)
    assert enrolled.score(enrolled.respond(sample)) == oracle.score(table, profile, sample)


@quick
@given(size=st.integers(1, 5), profile=words, sample=words)
@example(size=3, profile=[], sample=[])
@example(size=3, profile=["a"], sample=["a", "a", "a"])
@example(size=5, profile=list("abcde"), sample=list("edcba"))
def test_case_a(suite, size, profile, sample):
    check(suite, {"kind": "set", "size": size}, profile, sample)


@quick
@given(profile=cells, sample=cells)
@example(profile=["0,0", "0,1"], sample=["0,0", "0,1"])
@example(profile=["0,0"], sample=[])
def test_case_b_on_a_grid(suite, profile, sample):
    check(suite, {"kind": "similarity", "similarity": "grid", "size": 2}, profile, sample)


@quick
@given(radius=st.integers(0, 2), profile=numbers, sample=numbers)
@example(radius=2, profile=["0", "1", "2"], sample=["1", "0", "2"])
def test_case_b_within_a_radius(suite, radius, profile, sample):
    check(suite, {"kind": "similarity", "similarity": "radius", "radius": radius, "size": 3}, profile, sample)


@quick
@given(profile=words, sample=words)
@example(profile=list("abc"), sample=list("abc"))
def test_case_b_from_a_table(suite, profile, sample):
    rows = [["a", "b", 2], ["a", "c", 1], ["b", "c", 3], ["d", "e", 1]]
    check(suite, {"kind": "similarity", "similarity": "table", "table": rows, "same": 3, "size": 3}, profile, sample)


def test_case_b_on_h3_cells(suite):
    profile, sample = ["48.8584,2.2945", "48.8600,2.2990"], ["48.8584,2.2945", "48.8610,2.2950"]
    table = {"kind": "similarity", "similarity": "h3", "size": 2}
    assert oracle.score(table, profile, sample) > 2
    check(suite, table, profile, sample)


@quick
@given(profile=levels, sample=levels)
@example(profile=[0, 0, 0], sample=[0, 0, 0])
@example(profile=[0, 0, 0], sample=[])
@example(profile=[], sample=[0, 0, 0])
@example(profile=[3, 3, 3], sample=[0, 0, 0])
@example(profile=[0, 0, 0], sample=[3, 3, 3])
def test_case_c(suite, profile, sample):
    check(suite, {"kind": "vector", "length": 3, "max": 3}, profile, sample)


@settings(max_examples=8)
@given(profile=readings, sample=readings)
def test_case_c_with_scaled_readings(suite, profile, sample):
    check(suite, {"kind": "vector", "length": 3, "max": 4, "low": 0, "high": [1, 0.5, 0.25]}, profile, sample)
