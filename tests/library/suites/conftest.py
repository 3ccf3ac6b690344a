import pytest

from ppia.errors import Unavailable
from ppia.suites.ristretto.backend import LOADERS


def load(name):
    try:
        return LOADERS[name]()
    except Unavailable as error:
        pytest.skip(str(error))


@pytest.fixture(params=list(LOADERS))
def backend(request):
    return load(request.param)


@pytest.fixture
def both_backends():
    return [load(name) for name in LOADERS]
