import pytest

from tests.system.fuzz.mutation import every_variant
from tests.system.fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_the_fuzzer_starts_from_valid_inputs(name):
    for seed in TARGETS[name].seeds:
        TARGETS[name].parse(seed)


@pytest.mark.parametrize("name", ["message", "request", "invitation", "policy", "carrier-config", "agent-config"])
def test_an_awkward_value_in_any_place_is_accepted_or_named(name):
    target = TARGETS[name]
    outcomes = {target.check(variant) for seed in target.seeds for variant in every_variant(seed)}
    assert outcomes == {True, False}
