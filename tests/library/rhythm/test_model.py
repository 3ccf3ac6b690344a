"""The model file, and the arithmetic that turns blocks into traits."""

import base64
import json

import numpy as np
import pytest

from ppia.errors import BadInput
from ppia.lab.rhythm.invented import Typist
from ppia.lab.rhythm.keystrokes import blocks_of
from ppia.rhythm.blocks import FLUENT_PAIRS, STATISTICS
from ppia.rhythm.model import MAX_MODEL_BYTES, SHIPPED_MODEL, deviations, load_model

MODEL, FILE = load_model(SHIPPED_MODEL), json.loads(SHIPPED_MODEL.read_bytes())


def test_the_shipped_model_credits_every_data_set():
    assert all(author in MODEL.credit for author in ("Tian", "CC BY 4.0", "Belman", "Villani", "Adams", "Giancardo"))


@pytest.mark.parametrize("seed", range(5))
def test_the_packed_arithmetic_agrees_with_plain_matrix_arithmetic(seed):
    blocks = blocks_of(Typist(seed).keys(600))
    point = np.mean([deviations(block, FILE["means"], FILE["damping"]) for block in blocks], axis=0) - FILE["centre"]
    weights = np.frombuffer(base64.b64decode(FILE["weights"]), np.uint8).reshape(STATISTICS, -1) - 128.0
    along = (point * FILE["scales"]) @ weights
    expected = {f"t{2 * number + (along[number] < 0)}" for number in np.argsort(-abs(along))[:128]}
    # Rounding may swap the last trait with the first that is left out.
    assert len(expected.intersection(MODEL.profile(blocks)[:128])) >= 127


def test_a_window_forgets_old_typing():
    old, new = blocks_of(Typist(1).keys(1000)), blocks_of(Typist(2).keys(1000))[: MODEL.history_blocks]
    assert MODEL.traits(old + new) == MODEL.traits(new) != MODEL.traits(old + new[:2])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 3}, "format version 3.*upgrade ppia"),
        ({"statistics": 2}, "version 2 of the typing statistics"),
        ({"format": "other"}, "not a rhythm model"),
        ({"weights": "AAAA" + FILE["weights"][4:]}, "checksum"),
        ({"means": FILE["means"][1:]}, "means"),
        ({"damping": [0] * STATISTICS}, "damping"),
        ({"window_blocks": 99}, "window_blocks is more than"),
        ({"credit": "x" * MAX_MODEL_BYTES}, "larger than the limit"),
    ],
)
def test_a_damaged_or_foreign_model_is_refused(tmp_path, change, cause):
    (tmp_path / "model.json").write_text(json.dumps(FILE | change))
    with pytest.raises(BadInput, match=cause):
        load_model(tmp_path / "model.json")


@pytest.mark.parametrize(("fluent_pairs", "leans"), [(59, False), (50, False), (45, True), (0, True)])
def test_only_a_halting_block_leans_on_the_one_before(fluent_pairs, leans):
    [before], [last] = (blocks_of(Typist(seed).keys(100)) for seed in (1, 2))
    last.counts[FLUENT_PAIRS] = fluent_pairs
    assert (MODEL.latest([before, last]) != MODEL.profile([last])) == leans
    assert MODEL.latest([last, before, last]) == MODEL.latest([before, last])
