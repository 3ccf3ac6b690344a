"""Fitting a model, on invented typists."""

import numpy as np
import pytest

from ppia.errors import BadInput
from ppia.lab.rhythm import fitting
from ppia.lab.rhythm.invented import Typist
from ppia.lab.rhythm.keystrokes import Typing, blocks_of
from ppia.rhythm.blocks import STATISTICS
from ppia.rhythm.model import Model, deviations
from tests.support.typing_changes import FAULTS


def users(seeds, keys=400):
    typists = {f"u{seed}": Typist(seed) for seed in seeds}
    return {name: Typing(typist.keys(keys), typist.keys(keys)) for name, typist in typists.items()}


FILES = [users(range(10, 20)), users(range(20, 28)) | users([99], 100)]


@pytest.fixture(scope="module")
def fit():
    fractions = []
    return fitting.fit_model(FILES, "invented", fractions.append), fractions


def test_a_fit_is_repeatable_and_says_whom_it_used(fit):
    fitted, _ = fit
    assert fitted == fitting.fit_model(FILES, "invented")
    assert (fitted.users, fitted.left_out, Model(fitted.data).credit) == (18, [[], ["u99"]], "invented")


def test_progress_rises_to_one(fit):
    _, fractions = fit
    assert fractions == sorted(fractions) and fractions[0] < 0.1 and fractions[-1] == pytest.approx(1)


def test_unseen_users_are_nearest_to_their_own_profile(fit):
    model, unseen = Model(fit[0].data), users(range(8)).values()
    profiles = [set(model.profile(blocks_of(typing.learning))[:128]) for typing in unseen]
    samples = [model.traits(blocks_of(typing.later))[:128] for typing in unseen]
    scores = np.array([[len(profile.intersection(sample)) for profile in profiles] for sample in samples])
    assert list(scores.argmax(axis=1)) == list(range(8))


def test_the_arrays_agree_with_what_the_reader_and_the_agent_work_out():
    keys = FAULTS["tap-hold on Space"].change(Typist(3).keys(1500)) + Typist(4).keys(1500)
    blocks, (sums, counts) = blocks_of(keys), fitting.blocks_from(fitting.timings_of(keys))
    assert counts.tolist() == [block.counts for block in blocks]
    # A sum that ends in a half may be rounded either way, and the next block makes up for it.
    differences = np.cumsum(sums - [block.sums for block in blocks], axis=0)
    assert abs(differences).max() <= 1 and (differences != 0).mean() < 0.01
    means, damping = np.linspace(0, 1, STATISTICS), np.linspace(1, 9, STATISTICS)
    rows = fitting._deviations(*np.array(blocks).transpose(1, 0, 2), means, damping)
    assert np.allclose(rows, [deviations(block, means, damping) for block in blocks])


def test_the_gradients_are_those_of_the_loss():
    rng, rivals = np.random.default_rng(0), fitting._rival_weights([3, 2])
    inputs = rng.normal(size=(sum(rivals.shape), 6))
    learnt = [rng.normal(size=(6, 4)), rng.normal(size=4), np.array([1.0])]

    def loss(matrix, offset, log_sharpness):
        points = inputs @ matrix + offset
        units = points / np.linalg.norm(points, axis=1, keepdims=True)
        exps = np.exp(np.exp(log_sharpness) * units[:5] @ units[5:].T)
        return np.log(1 + fitting._RIVALS * (rivals * exps).sum() / exps.T[rivals.T == 0]).mean()

    for place, gradient in enumerate(fitting._gradients(inputs, rivals, *learnt)):
        step, moved = 1e-6 * rng.normal(size=gradient.shape), list(learnt)
        moved[place] = learnt[place] + step
        assert loss(*moved) - loss(*learnt) == pytest.approx((gradient * step).sum(), rel=1e-3)


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        (users(range(9)), "too little typing.*there are 9"),
        (dict.fromkeys("abcdefghij", FILES[0]["u10"]), "varies too little"),
    ],
    ids=["few", "copies"],
)
def test_typing_that_cannot_give_a_model_is_refused(file, cause):
    with pytest.raises(BadInput, match=cause):
        fitting.fit_model([file])
