import pytest

from tests.events.support import Receiver
from tests.store.conftest import clerk, database, store  # noqa: F401


@pytest.fixture
def receiver():
    with Receiver() as receiver:
        yield receiver
