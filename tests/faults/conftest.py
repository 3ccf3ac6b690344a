import pytest

from tests.faults.rig import open_rig
from tests.postgres import postgres  # noqa: F401


@pytest.fixture(scope="module")
def rig():
    with open_rig() as rig:
        yield rig
        rig.check_earlier_enrolments()
