import msgspec
import pytest

from ppia_carrier.config import Limits
from tests.support import SITES_POLICY, eventually, start_carrier
from tests.support.services import metrics

# So that no deadline ends what a test holds open, however slow the machine.
PATIENT = Limits(greeting_seconds=3600, session_seconds=3600)


@pytest.fixture(scope="session")
def load_carrier(shared_sandbox):
    return start_carrier(shared_sandbox, SITES_POLICY, {"lockout.attempts": 0})


@pytest.fixture
def limited(load_carrier):
    """Returns the carrier, idle, under these limits. A test begins with the patient defaults."""

    def limit(**changes):
        limits = msgspec.structs.asdict(PATIENT) | changes
        load_carrier.configure({f"limits.{key}": value for key, value in limits.items()})
        assert load_carrier.reload() == "reloaded the configuration"
        for name in ("ppia_sessions_open", "ppia_unidentified_connections"):
            eventually(lambda name=name: metrics(load_carrier)[name,] == 0)
        return load_carrier

    limit()
    return limit
