"""The examples in the manual and the specification do what the text says."""

import json
import re
import tomllib
from pathlib import Path

import msgspec

from ppia.features.normalise import normalise_text
from ppia.features.policy import PolicyShape
from ppia.features.policy_file import parse_policy
from ppia.features.sets import SetShape, SimilarityShape
from ppia.features.shapes import prepare
from ppia.features.similarity import Grid
from ppia.features.vector import VectorShape
from ppia.lab.calibration.records import read_population

ROOT = Path(__file__).parents[3]
SPEC, POLICY, ACCURACY = (
    (ROOT / page).read_text("utf-8") for page in ("protocol_spec/features.md", "docs/policy.md", "docs/accuracy.md")
)


def block(page, language):
    return re.search(rf"```{language}\n(.*?)```", page, re.DOTALL)[1]


def test_the_specified_shape_is_what_travels():
    shown = json.loads(block(SPEC, "json"))
    assert msgspec.msgpack.decode(msgspec.msgpack.encode(msgspec.convert(shown, PolicyShape))) == shown


def test_the_specified_spellings():
    written, elements = zip(*re.findall(r"(?m)^\| `([^`]+)` \| `([^`]+)` \|$", SPEC), strict=True)
    assert tuple(map(normalise_text, written)) == elements


def test_the_stated_lengths_of_a_grids_lists():
    small, usual = (SimilarityShape(size=size, similarity=Grid()) for size in (2, 10))
    assert "lengths {}, {} and {}.".format(*small.slot_counts()) in SPEC
    assert f"takes {sum(usual.slot_counts())} slots" in POLICY


def test_the_manuals_sample_fits_its_policy():
    shapes = parse_policy(tomllib.loads(block(POLICY, "toml"))).shape.features
    values = prepare(shapes, json.loads(block(POLICY, "json")), "sample").values
    assert (values["places"], values["typing"]) == (("12,7", "13,7"), (6, 7, 4))


def test_the_manuals_records_are_the_same_in_both_forms(tmp_path):
    shapes, found, warnings = {"sites": SetShape(size=2), "typing": VectorShape(length=2, max=9)}, [], []
    for language in ("json", "csv"):
        (tmp_path / language).write_text(block(ACCURACY, language))
        found.append(read_population([tmp_path / language], shapes, warnings.append))
    assert found[0] == found[1]
    assert (found[0].users, warnings) == (2, [])
