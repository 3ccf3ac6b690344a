import pytest

from tests.support import SITES_POLICY, start_carrier


@pytest.fixture(scope="session")
def carrier(shared_sandbox):
    """With the default lock-out and rate, which the agent's limits for pages are meant to stay under."""
    return start_carrier(shared_sandbox, SITES_POLICY)
