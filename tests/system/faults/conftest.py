import pytest

from tests.system.faults.rig import open_rig


@pytest.fixture(scope="module")
def rig():
    with open_rig() as rig:
        yield rig
        rig.check_earlier_enrolments()
