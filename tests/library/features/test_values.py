import math
import sys

import h3
import pytest

from ppia.errors import BadInput, Unavailable
from ppia.features.sets import SetShape, SimilarityShape
from ppia.features.shapes import prepare
from ppia.features.similarity import H3, Grid, Radius
from ppia.features.vector import VectorShape

LEVELS = VectorShape(length=3, max=10)
SCALED = VectorShape(length=3, max=10, low=(0, 0, -1), high=(1, 100, 1))
SHAPES = {"sites": SetShape(size=2, ignore=("ads.example",)), "typing": LEVELS}


def test_repeats_blanks_and_ignored_values_take_no_room():
    given = {"sites": ["ADS.example", "b.example", "", None, "B.example.", "a.example"], "user": "u", "role": "sample"}
    assert prepare(SHAPES, given, "sample") == ({"sites": ("b.example", "a.example"), "typing": ()}, [])


def test_values_past_the_size_are_dropped_with_a_warning_that_names_none():
    values, (warning,) = prepare(SHAPES, {"sites": ["first", "second", "third"]}, "sample")
    assert values["sites"] == ("first", "second")
    assert "has 3 values" in warning and "third" not in warning


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"Site": []}, "unknown feature 'Site'; did you mean 'sites'"),
        ({"sites": "a.example"}, "sites: expected a list"),
        ({"typing": [1, 2]}, "typing: expected 3 numbers, found 2"),
        ({"typing": [[1, 2, 3], 4]}, "found a single value"),
        ({"typing": [0, 10, 11]}, r"11 at position 3 is outside 0\.\.10"),
        ({"typing": [-1, 0, 0]}, "-1 at position 1 is outside"),
        ({"typing": [0.5, 0, 0]}, "not a whole number"),
    ],
)
def test_bad_values(given, message):
    with pytest.raises(BadInput, match=message):
        prepare(SHAPES, given, "sample")


@pytest.mark.parametrize(
    ("shape", "raw", "levels"),
    [
        (LEVELS, [0, "10", 3.0], (0, 10, 3)),
        (LEVELS, [[0, 1, 9], [10, 2, 9], [1, 3, 0]], (1, 2, 9)),
        (LEVELS, [[0, 2, 4], [1, 3, 4]], (1, 3, 4)),
        (SCALED, [0, 100, 0], (0, 10, 5)),
        (SCALED, [-5, 1e9, "0,5"], (0, 10, 8)),
        (SCALED, [0.25, 24.9, -1], (3, 2, 0)),
        (SCALED, [[0, -100, 0], [1, 100, 0]], (5, 0, 5)),
    ],
)
def test_readings_take_the_median_then_clamp_scale_and_round_halves_up(shape, raw, levels):
    assert shape.prepare(raw) == levels


@pytest.mark.parametrize("written", ["12, -7", " 12 -7 ", "(12,−7)", "12;-7", [12, -7], ["12", -7.0], "012,-7.0"])
def test_spellings_of_a_grid_cell(written):
    assert Grid().normalise(written) == "12,-7"


@pytest.mark.parametrize("written", ["12", "1,2,3", "12,0;13,0", "12,0 13,0", "1.5,2", 12, [1, 2, 3]])
def test_other_things_are_not_a_grid_cell(written):
    with pytest.raises(BadInput):
        Grid().normalise(written)


def test_radius_takes_whole_numbers():
    shape = SimilarityShape(size=5, similarity=Radius(2))
    assert shape.prepare([7, "07", "+7", 7.0, "-1"]) == ("7", "-1")
    assert shape.scorer(("7",))(("7", "8", "9", "10")) == 3 + 2 + 1


CELL = h3.latlng_to_cell(48.858, 2.294, 9)


@pytest.mark.parametrize(
    "written",
    [
        *("48.858,2.294", "48.858, 2.294", "48,858;2,294", "48,858 2,294", "48,858, 2,294"),
        *([48.858, 2.294], ["48,858", "2,294"], CELL.upper(), h3.cell_to_center_child(CELL, 12)),
    ],
)
def test_spellings_of_a_position(written):
    assert H3(9).normalise(written) == CELL


def test_positions_must_be_on_earth_and_fine_enough():
    assert H3(0).normalise([-90, 180]) == h3.latlng_to_cell(-90, 180, 0)
    for written, message in [
        ([90.1, 0], "latitude first"),
        ([0, -180.1], "not on Earth"),
        (h3.cell_to_parent(CELL, 8), "coarser"),
        ("z" * 15, "not a pair"),
    ]:
        with pytest.raises(BadInput, match=message):
            H3(9).normalise(written)


def test_h3_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "h3", None)
    with pytest.raises(Unavailable, match="'sources' extra"):
        H3(9).normalise([0, 0])


def test_the_papers_dissimilarity():
    assert [SHAPES["sites"].dissimilarity(score) for score in (0, 4)] == [math.inf, 0.25]
    assert LEVELS.dissimilarity(4) == 4
