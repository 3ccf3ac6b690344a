import pytest

from ppia.rhythm import PRESET
from tests.support import start_carrier
from tests.watch.support import NO_RATE_LIMIT


@pytest.fixture(scope="session")
def typing_carrier(shared_sandbox):
    """The typing preset with the default lock-out rules."""
    return start_carrier(shared_sandbox, PRESET.read_text(), NO_RATE_LIMIT)
