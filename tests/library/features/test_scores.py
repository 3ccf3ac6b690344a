"""Random features, profiles and samples: scores against the oracle, and the bounds that padding relies on."""

import h3
import msgspec
from hypothesis import given, settings
from hypothesis import strategies as st

from ppia.features.policy import PolicyShape
from ppia.features.policy_file import parse_policy
from ppia.features.vector import VectorShape
from tests.support import oracle

WORDS = st.sampled_from("abcdefg")
CELLS = st.builds("{},{}".format, st.integers(-2, 1), st.integers(-1, 2))
AROUND_A_PENTAGON = st.sampled_from(sorted(h3.grid_disk(h3.get_pentagons(7)[0], 2)))
POSITIONS = st.tuples(st.floats(48.85, 48.88), st.floats(2.29, 2.33)).map(list)


@st.composite
def element_cases(draw):
    rows = draw(st.dictionaries(st.tuples(WORDS, WORDS).map(sorted).map(tuple), st.integers(1, 5), min_size=1))
    table = {"similarity": "table", "table": [[*pair, closeness] for pair, closeness in rows.items()]}
    keys, values = draw(
        st.sampled_from(
            [
                ({"kind": "set", "ignore": ["a"]}, WORDS),
                ({"similarity": "grid", "ignore": ["0,0"]}, CELLS),
                ({"similarity": "radius", "radius": draw(st.integers(0, 3))}, st.integers(-5, 5)),
                (table, WORDS),
                (table | {"same": draw(st.integers(1, 6))}, WORDS),
                ({"similarity": "h3", "resolution": 7}, AROUND_A_PENTAGON | POSITIONS),
            ]
        )
    )
    feature = {"kind": "similarity", "size": draw(st.integers(1, 10)), "at_least": 1} | keys
    return feature, draw(st.lists(values, max_size=25)), draw(st.lists(values, max_size=25))


@st.composite
def vector_cases(draw):
    length, most = draw(st.integers(1, 5)), draw(st.integers(1, 9))
    feature, number = {"kind": "vector", "length": length, "max": most, "at_most": 0}, st.integers(0, most)
    if draw(st.booleans()):
        feature, number = feature | {"low": -1, "high": [2 + n for n in range(length)]}, st.floats(-3, 9)
    reading = st.lists(number, min_size=length, max_size=length)
    values = reading | st.lists(reading, max_size=4)
    return feature, draw(values), draw(values)


def prepared(case):
    feature, profile, sample = case
    shape = parse_policy({"features": {"f": feature}}).shape.features["f"]
    return shape, shape.prepare(profile), shape.prepare(sample)


@settings(max_examples=300)
@given(element_cases() | vector_cases())
def test_scores_match_the_oracle_in_plaintext_and_through_slots(case):
    shape, profile, sample = prepared(case)
    expected = oracle.score(*case)
    assert shape.scorer(profile)(sample) == expected <= shape.highest_score
    tags = set(shape.tags(sample))
    counts = [len(tags.intersection(slots)) for slots in shape.slots(profile)]
    assert shape.score_from_slots(counts) == expected
    if not profile or not sample:
        assert not any(shape.passes(expected, threshold) for threshold in shape.thresholds)


def unhashed(elements, length):
    return list(elements)


def assert_fits(shape, values):
    for slots, room in zip(shape.slots(values), shape.slot_counts(), strict=True):
        assert len(set(slots)) == len(slots) <= room
    assert len(shape.tags(values)) <= shape.tag_count()
    assert len(shape.roots(values, unhashed)) <= shape.root_count()
    assert len(shape.evaluations(values, unhashed)) <= shape.evaluation_count()


@settings(max_examples=300)
@given(element_cases() | vector_cases())
def test_no_list_outgrows_its_padding(case):
    shape, profile, sample = prepared(case)
    assert_fits(shape, profile)
    assert_fits(shape, sample)


def test_the_densest_and_the_sparsest_grids_reach_their_bounds():
    dense, sparse = [f"{x},{y}" for x in range(3) for y in range(3)], [f"{5 * x},0" for x in range(9)]
    shape, *_ = prepared(({"kind": "similarity", "similarity": "grid", "size": 9, "at_least": 1}, [], []))
    assert shape.slot_counts() == [81, 45, 30, 22, 18, 15, 12, 11, 10, 9]
    assert shape.slots(dense)[-1] == ["1,1"]
    assert shape.weights(sparse).total() == shape.evaluation_count() == 90
    assert_fits(shape, dense)
    assert_fits(shape, sparse)


@given(vector_cases())
def test_unary_sets_give_the_distance(case):
    shape, profile, sample = prepared(case)
    xs, ys = (set(shape.evaluations(vector, unhashed)) for vector in (profile, sample))
    assert xs <= set(range(1, shape.highest_score + 1))
    if profile and sample:
        assert len(xs) + len(ys) - 2 * len(xs & ys) == oracle.score(*case)


def test_a_vectors_encodings_are_the_specified_ones():
    shape = VectorShape(length=2, max=2)
    assert shape.tags((1, 2)) == ["1,1,1", "1,2,0", "2,1,1", "2,2,1"]
    assert shape.roots((1, 2), unhashed) == [1, 3, 4]


@given(element_cases() | vector_cases())
def test_a_shape_survives_msgpack(case):
    shape = parse_policy({"features": {"f": case[0]}}).shape
    assert msgspec.msgpack.decode(msgspec.msgpack.encode(shape), type=PolicyShape) == shape
