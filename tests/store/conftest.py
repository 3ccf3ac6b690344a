import pytest

from ppia_carrier.store.database import Database
from tests.store.clerk import Clerk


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
