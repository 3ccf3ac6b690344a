import pytest

from ppia.lab.trial.sandbox import Sandbox
from tests.support import SITES_POLICY, start_carrier


@pytest.fixture(scope="package")
def _changeable_carrier():
    with Sandbox() as sandbox:
        yield start_carrier(sandbox, SITES_POLICY)


@pytest.fixture
def own_carrier(_changeable_carrier):
    """A serving carrier that a test may reconfigure. Putting it back is much quicker than starting another."""
    carrier, settings = _changeable_carrier, dict(_changeable_carrier.settings)
    yield carrier
    carrier.settings = settings
    carrier.configure({})
    settings["policy"].write_text(SITES_POLICY)
    assert carrier.reload() == "reloaded the configuration"
