from contextlib import closing

import pytest

from ppia.lab.trial.sandbox import Sandbox
from tests.system.cluster.cluster import HAPROXY, Cluster


@pytest.fixture(scope="module")
def cluster(request):
    if not HAPROXY:
        pytest.skip("HAProxy is not installed")
    store = request.getfixturevalue("postgres").new_database()
    with Sandbox() as sandbox, closing(Cluster(sandbox, store)) as cluster:
        cluster.start()
        yield cluster
