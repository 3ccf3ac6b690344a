import pytest

from tests.support import start_carrier
from tests.support.console import sign_in
from tests.support.events import WATCHED_POLICY


@pytest.fixture(scope="module")
def carrier(shared_sandbox):
    settings = {"console": shared_sandbox.reserve_address(), "lockout.attempts": 2}
    return start_carrier(shared_sandbox, WATCHED_POLICY + "profile_at_least = 4\n", settings)


@pytest.fixture
def browser(carrier, monkeypatch):
    monkeypatch.setenv("SUDO_USER", "olga")
    with sign_in(carrier) as browser:
        yield browser
