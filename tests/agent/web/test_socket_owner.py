"""What the kernel says of real connections, in each state that a caller can leave one in."""

import os
import socket
import struct

import pytest

from ppia_agent.web.socket_owner import peer_owner, socket_owner


@pytest.fixture
def server():
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield server


@pytest.mark.parametrize("host", ["127.0.0.1", "::ffff:127.0.0.1"])
def test_an_open_connection_has_its_makers_uid(server, host):
    with socket.create_connection((host, server.getsockname()[1])), server.accept()[0] as accepted:
        assert peer_owner(accepted) == os.geteuid()


@pytest.mark.parametrize("reset", [False, True])
def test_a_closed_connection_is_nobodys_although_its_request_can_still_be_read(server, reset):
    with socket.create_connection(server.getsockname()) as client, server.accept()[0] as accepted:
        client.sendall(b"request")
        client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))
        client.close()
        assert peer_owner(accepted) is None
        assert accepted.recv(7) == b"request"


def test_a_listener_is_not_mistaken_for_a_connection_from_its_port(server):
    assert socket_owner(server.getsockname(), ("127.0.0.1", 1)) is None
