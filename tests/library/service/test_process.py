"""The Unix socket of the agent and of the reader: whose file is removed, and when."""

import socket
from contextlib import ExitStack

import pytest

from ppia.errors import Unavailable
from ppia.service.process import ServiceManager, listening


@pytest.fixture
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("s") / "socket"


def listen(path):
    return listening(path, 0o600, ServiceManager(), "agent")


@pytest.mark.parametrize("how", ["removed", "closed"])
def test_a_process_that_stops_leaves_its_successors_socket(path, how):
    with ExitStack() as first:
        [listener] = first.enter_context(listen(path))
        {"removed": path.unlink, "closed": listener.close}[how]()
        with listen(path), socket.socket(socket.AF_UNIX) as client:
            first.close()
            client.connect(str(path))
    assert not path.exists()


def test_a_listener_with_a_full_queue_keeps_its_socket(path):
    with listen(path) as [listener], socket.socket(socket.AF_UNIX) as waiting:
        listener.listen(0)
        waiting.connect(str(path))
        with pytest.raises(Unavailable, match="already listens"), listen(path):
            pass
        assert path.is_socket()
