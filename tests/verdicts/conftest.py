import pytest

from tests.support import enrolled_agent
from tests.verdicts.support import Issuer


@pytest.fixture
def issuer(tmp_path):
    return Issuer(tmp_path)


@pytest.fixture(scope="session")
def owner(shared_sandbox, carrier):
    """An agent of the shared carrier."""
    return enrolled_agent(shared_sandbox, carrier)
