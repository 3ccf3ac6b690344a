import functools
import operator
import socket
import subprocess
from contextlib import contextmanager, suppress

import pytest
import trio

from tests.support.browsers import installed, running, wait_until
from tests.support.sources import PLACES, detail_of, fault_of, sampler_of, values_of

GREETING = b'{"class":"VERSION"}\r\n{"class":"DEVICES","devices":[{"class":"DEVICE"}]}\r\n'


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def listens(port):
    with suppress(ConnectionError), socket.create_connection(("127.0.0.1", port)):
        return True


@contextmanager
def serving(arguments, port, folder):
    """gpsd never frees its shared memory. The key is gpsfake's choice, apart from that of the machine's own gpsd."""
    key = f"0x4770{port:04X}"
    with running(arguments, env={"PATH": "/usr/sbin:/usr/bin", "TMPDIR": str(folder), "GPSD_SHM_KEY": key}):
        wait_until(lambda: listens(port), "gpsd")
        try:
            yield
        finally:
            subprocess.run(["ipcrm", "--shmem-key", key], check=False)


def gps(port):
    return sampler_of(kind="gps", host="127.0.0.1", port=port)


async def test_a_fix_from_gpsd_fed_by_gpsfake(tmp_path):
    installed("gpsd")
    log, port = tmp_path / "invented.nmea", free_port()
    forms = (
        "GPRMC,1200{:02}.00,A,3351.4080,S,07039.0000,W,0.0,0.0,010125,,,A",
        "GPGGA,1200{:02}.00,3351.4080,S,07039.0000,W,1,08,1.0,35.0,M,47.0,M,,",
    )
    log.write_text("".join(sentence(form.format(second)) for second in range(60) for form in forms))
    arguments = [installed("gpsfake"), "-q", "-c", "0.05", "-P", str(port), log]
    with serving(arguments, port, tmp_path):
        sampler = gps(port)
        while not (values := await values_of(sampler, PLACES)):  # gpsd listens before gpsfake attaches the receiver
            await trio.sleep(0.1)
    assert values == [PLACES.normalise("-33.8568,-70.65")]
    assert detail_of(sampler) == f"gpsd at 127.0.0.1:{port}"


async def test_gpsd_without_a_receiver(tmp_path):
    port = free_port()
    with serving([installed("gpsd"), "-N", "-S", str(port), "-F", tmp_path / "control"], port, tmp_path):
        assert "has no receiver" in await fault_of(gps(port), PLACES)


async def test_no_gpsd():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        assert "start gpsd" in await fault_of(gps(reserved.getsockname()[1]), PLACES)


async def scripted(nursery, reply, hang_up=False):
    async def serve(stream):
        with suppress(trio.BrokenResourceError):
            await stream.receive_some()
            await stream.send_all(reply)
            if not hang_up:
                await stream.receive_some()

    (listener,) = await nursery.start(functools.partial(trio.serve_tcp, serve, 0, host="127.0.0.1"))
    return gps(listener.socket.getsockname()[1])


async def test_only_a_report_with_a_fix_counts(nursery):
    reports = [
        b'{"class":"TPV","mode":1,"lat":1,"lon":1}',
        b'{"class":"TPV","mode":3}',
        b'{"class":"TPV","mode":3,"lat":"x"}\xff',
        b'{"class":"GST","mode":3,"lat":2,"lon":2}',
        b'{"class":"TPV","mode":2,"lat":0,"lon":9.5}',
    ]
    sampler = await scripted(nursery, GREETING + b"\r\n".join(reports) + b"\r\n")
    assert await values_of(sampler, PLACES) == [PLACES.normalise("0,9.5")]


async def test_no_fix_is_no_fault(nursery, mock_clock):
    mock_clock.autojump_threshold = 0.2
    sampler = await scripted(nursery, GREETING)
    assert await values_of(sampler, PLACES) == []
    assert "no fix" in detail_of(sampler)


@pytest.mark.parametrize(
    ("reply", "hang_up"), [(GREETING, True), (GREETING + b"x" * 100_000, False)], ids=["ends", "long"]
)
async def test_a_peer_that_is_not_a_working_gpsd(nursery, reply, hang_up):
    assert "hung up, or is not gpsd" in await fault_of(await scripted(nursery, reply, hang_up), PLACES)
