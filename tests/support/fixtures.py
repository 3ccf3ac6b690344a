"""Fixtures that the tests of several packages use."""

import pytest

from ppia.lab.rhythm.invented import Typist
from ppia.lab.trial.sandbox import Sandbox
from ppia.rhythm import PRESET
from ppia_carrier.store.database import Database
from tests.support import SITES_POLICY, enrolled_agent, start_carrier
from tests.support.clerk import Clerk
from tests.support.events import Receiver
from tests.support.office import NO_RATE_LIMIT
from tests.support.verdicts import Issuer


@pytest.fixture(params=["sqlite", "postgresql"])
def store(request, tmp_path):
    if request.param == "sqlite":
        return tmp_path / "data" / "carrier.db"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def database(store):
    with Database(store, create=True) as database:
        yield database


@pytest.fixture
def clerk(database, tmp_path):
    return Clerk(database, tmp_path)


@pytest.fixture
def receiver():
    with Receiver() as receiver:
        yield receiver


@pytest.fixture(scope="session")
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


@pytest.fixture
def issuer(tmp_path):
    return Issuer(tmp_path)


@pytest.fixture(scope="session")
def owner(shared_sandbox, carrier):
    """An agent of the shared carrier."""
    return enrolled_agent(shared_sandbox, carrier)


@pytest.fixture(scope="session")
def typing_carrier(shared_sandbox):
    """The typing preset with the default lock-out rules."""
    return start_carrier(shared_sandbox, PRESET.read_text(), NO_RATE_LIMIT)


@pytest.fixture(scope="session")
def keystroke_file(tmp_path_factory):
    """Writes a file of invented typists, with two sessions each."""

    def write(seeds, keys=700):
        rows = ["user,session,key,press,release"]
        for seed in seeds:
            for number, key in enumerate(Typist(seed).keys(2 * keys)):
                rows.append(f"u{seed},{number // keys},{key.code},{key.press // 1000},{key.release // 1000}")
        path = tmp_path_factory.mktemp("keys") / "keys.csv"
        path.write_text("\n".join(rows) + "\n")
        return path

    return write
