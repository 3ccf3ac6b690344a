"""Who may use the agent's socket, and what it does with a bad request."""

import signal
import socket
import stat

import pytest

from ppia.client import Client
from ppia.errors import BadInput, Unavailable
from ppia.wire.frames import MAX_FRAME_BYTES, FrameBuffer, encode_frame
from tests.support import OWNER, enrolled_agent, run_command
from tests.support.accounts import NOBODY, acting_as
from tests.support.services import as_root


@pytest.fixture(scope="module")
def agent(shared_sandbox, carrier):
    agent = enrolled_agent(shared_sandbox, carrier)
    yield agent
    assert agent.client.authenticate(OWNER)
    assert agent.stop() == 0
    assert "internal error" not in agent.log


def last_event(path, data):
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(str(path))
        connection.sendall(data)
        frames = FrameBuffer()
        while True:
            while (event := frames.next_document()) is None:
                chunk = connection.recv(4096)
                assert chunk
                frames.feed(chunk)
            if event["type"] in ("result", "error"):
                return event


def test_the_socket_and_the_state_are_private(agent):
    modes = [stat.S_IMODE(path.stat().st_mode) for path in (agent.state_folder, *agent.state_folder.iterdir())]
    assert modes == [0o700, 0o600]
    assert not agent.socket_path.stat().st_mode & 0o077


@as_root
def test_another_uid_is_refused_even_if_the_file_modes_let_it_in(sandbox):
    agent = sandbox.agent()
    for path in (sandbox.folder, agent.folder, agent.socket_path):
        path.chmod(0o777)
    with acting_as(NOBODY):
        event = last_event(agent.socket_path, encode_frame({"version": 1, "type": "status"}))
    assert event["code"] == "forbidden"
    assert agent.client.status()["state"] == "not-enrolled"


@as_root
def test_a_client_gives_nothing_to_another_users_socket(sandbox):
    sandbox.folder.chmod(0o777)
    path = sandbox.folder / "other.sock"
    with socket.socket(socket.AF_UNIX) as listener:
        with acting_as(NOBODY - 1):
            listener.bind(str(path))
            listener.listen()
        path.chmod(0o777)
        with acting_as(NOBODY), pytest.raises(Unavailable, match="another user's socket"):
            Client(path, timeout=5).authenticate(OWNER)
        with listener.accept()[0] as connection:
            assert connection.recv(1) == b""


@pytest.mark.parametrize(
    ("data", "code"),
    [
        (encode_frame({"type": "status"}), "version"),
        (encode_frame({"version": 2, "type": "status"}), "version"),
        (encode_frame({"version": 1, "type": "export"}), "unknown-message"),
        (encode_frame({"version": 1, "type": "authenticate", "sample": [1]}), "malformed"),
        (encode_frame({"version": 1, "type": "authenticate", "suite": "paillier"}), "malformed"),
        (encode_frame({"version": 1, "type": "authenticate", "audience": "a\nb"}), "bad-input"),
        (encode_frame({"version": 1, "type": "enroll", "invitation": "x", "learn": 366 * 86400}), "bad-invitation"),
        (encode_frame({"version": 1, "type": "enroll", "invitation": "x", "learn": 366 * 86400 + 1}), "malformed"),
        (b"\0\0\0\1\xc1", "malformed"),
        ((MAX_FRAME_BYTES + 1).to_bytes(4), "too-large"),
    ],
)
def test_a_bad_request_gets_a_named_error(agent, data, code):
    event = last_event(agent.socket_path, data)
    assert (event["code"], event["status"]) == (code, 2)


@pytest.mark.parametrize(
    "sample", [{"sites": {"a"}}, {"sites": ["\ud800"]}, {"sites": ["a" * MAX_FRAME_BYTES]}, {"sites": "a.example"}]
)
def test_values_that_cannot_be_used_are_bad_input(agent, sample):
    with pytest.raises(BadInput):
        agent.client.authenticate(sample)


def test_a_second_agent_takes_neither_the_socket_nor_the_state(agent, tmp_path):
    for state, path in ((agent.state_folder, agent.folder / "b.sock"), (tmp_path, agent.socket_path)):
        second = run_command("ppia_agent", "run", "--config", agent.config_path, "--state", state, "--socket", path)
        assert (second.returncode, "another agent" in second.stderr) == (3, True)
    assert agent.client.status()["state"] == "ready"


def test_a_killed_agent_starts_again_on_its_stale_socket(agent):
    agent.stop(signal.SIGKILL)
    with pytest.raises(Unavailable, match="cannot reach the agent"):
        agent.client.status()
    agent.start()
    assert agent.client.status()["device"] == agent.device
