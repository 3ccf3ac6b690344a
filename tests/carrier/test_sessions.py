"""Whatever a connection does wrong ends that session with a named error, and touches no other."""

import socket
import ssl
from contextlib import asynccontextmanager

import pytest
import trio

from ppia.device.connection import connect, open_tls
from ppia.device.key import new_key
from ppia.errors import Unavailable
from ppia.features.policy import PolicyShape
from ppia.features.sets import SetShape
from ppia.lab.trial.sandbox import UNLIMITED
from ppia.wire import messages as m
from ppia.wire import tls
from ppia.wire.address import parse_address
from ppia.wire.budget import frame_limit
from ppia.wire.channel import FrameStream
from ppia.wire.frames import encode_frame
from ppia.wire.invitation import decode_invitation
from ppia_carrier.authority import Authority
from tests.support import OWNER, PROFILE, SITES_POLICY, invite, sites, start_carrier
from tests.support.devices import BEGIN, STANDING, TERMS, Device

EXAMPLES = {
    "invite": m.Invite(bytes(32), b"request"),
    "renew": m.Renew(bytes(32), b"request"),
    "offer": m.Offer("u", b"", "p", PolicyShape(suite="ristretto", features={"f": SetShape(size=1)}), {}, 1, 0, TERMS),
    "enrol": m.Enrol({}),
    "enrolled": m.Enrolled("d"),
    "begin": BEGIN,
    "challenge": m.Challenge(bytes(32), "ristretto", "p", {}),
    "response": m.Response({}),
    "propose": m.Propose(),
    "candidate": m.Candidate("0" * 16, {}, {}, {}),
    "considered": m.Considered(False, []),
    "accept": m.Accept("a.b.c"),
    "reject": m.Reject("a.b.c"),
    "locked": m.Locked(1),
    "probe": m.Probe(),
    "standing": STANDING,
    "retire": m.Retire(),
    "retired": m.Retired(),
}
EXPECTED = {
    "START": {"invite", "renew", "begin", "propose", "probe", "retire"},
    "OFFERED": {"enrol"},
    "CHALLENGED": {"response"},
}


@pytest.fixture(scope="module")
def carrier(shared_sandbox):
    carrier = start_carrier(shared_sandbox, SITES_POLICY, UNLIMITED | {"limits.sessions_per_device": 32})
    yield carrier
    assert carrier.stop() == 0
    assert "internal error" not in carrier.log


@pytest.fixture
async def device(carrier):
    """Its own session waits, half done, through the whole test, and must still succeed."""
    device = await Device.enrol(carrier, sites(PROFILE))
    async with device.challenged() as (channel, challenge):
        yield device
        await channel.send(await device.respond(challenge, sites(OWNER)))
        assert isinstance(await channel.receive(), m.Accept)


@asynccontextmanager
async def in_state(device, state, context=None):
    stream = await open_tls(
        parse_address(device.credentials.identity.address), context or device.credentials.identity.tls_context
    )
    frames = FrameStream(stream, "carrier")
    if state != "START":
        token = decode_invitation(invite(device.carrier)).token
        await frames.send(m.to_document(m.Invite(token, new_key().request) if state == "OFFERED" else BEGIN))
        assert (await frames.receive())["type"] == ("offer" if state == "OFFERED" else "challenge")
    try:
        yield stream, frames
    finally:
        await trio.aclose_forcefully(stream)


async def error_after(device, state, data, context=None):
    async with in_state(device, state, context) as (stream, frames):
        await stream.send_all(data)
        return (await frames.receive())["code"]


def frame(message):
    return encode_frame(m.to_document(message))


@pytest.mark.parametrize("state", EXPECTED)
async def test_every_message_out_of_order(device, state):
    assert EXAMPLES.keys() == m.MESSAGE_TYPES.keys() - {"error"}
    for name in EXAMPLES.keys() - EXPECTED[state]:
        assert await error_after(device, state, frame(EXAMPLES[name])) == "out-of-order", name


async def test_a_message_twice(device):
    assert await error_after(device, "START", frame(BEGIN) * 2) == "out-of-order"


@pytest.mark.parametrize(
    ("payload", "code"),
    [
        (encode_frame({"type": "hello"})[4:], "unknown-message"),
        (encode_frame({"type": "begin", "audience": "a"})[4:], "malformed"),
        (encode_frame({"type": "begin", "audience": "a\nb", "nonce": "n"})[4:], "malformed"),
        (encode_frame({"type": "invite", "token": bytes(32), "request": b"", "newer": 1})[4:], "bad-invitation"),
        (b"\xc1", "malformed"),
        (b"", "malformed"),
        (b"\xdd\xff\xff\xff\xff", "malformed"),
    ],
)
async def test_unknown_and_malformed_frames(device, payload, code):
    assert await error_after(device, "START", len(payload).to_bytes(4) + payload) == code


@pytest.mark.parametrize("state", EXPECTED)
async def test_the_frame_limit_of_each_state_is_exact(device, state):
    limit = m.FIRST_FRAME_BYTES if state == "START" else frame_limit(device.credentials.profile.cost)
    assert await error_after(device, state, limit.to_bytes(4) + bytes(limit)) == "malformed"
    assert await error_after(device, state, (limit + 1).to_bytes(4)) == "too-large"


async def test_only_an_enrolled_key_may_begin_or_probe(device):
    credentials = device.credentials
    anonymous, unenrolled = (tls.protocol_context(credentials.identity.authority, server=False) for _ in range(2))
    identity, token = new_key(), decode_invitation(invite(device.carrier)).token
    async with connect(credentials.identity.address, anonymous) as channel:
        await channel.send(m.Invite(token, identity.request))
        tls.load_identity(unenrolled, identity.key_pem, (await channel.expect(m.Offer)).certificate)
    for context in (anonymous, unenrolled):
        for first in (BEGIN, m.Probe()):
            assert await error_after(device, "START", frame(first), context) == "unknown-device"


async def test_a_certificate_from_another_authority_is_refused(device):
    identity, context = new_key(), tls.protocol_context(device.credentials.identity.authority, server=False)
    tls.load_identity(context, identity.key_pem, Authority.create().device_certificate(identity.request))
    with pytest.raises(Unavailable) as raised:
        async with connect(device.credentials.identity.address, context) as channel:
            await channel.send(BEGIN)
            await channel.receive()
    assert raised.value.code in ("tls", "disconnected")


async def test_an_unsigned_request_gets_no_certificate(device):
    request = new_key().request
    invitation = m.Invite(decode_invitation(invite(device.carrier)).token, request[:-1] + bytes([request[-1] ^ 1]))
    assert await error_after(device, "START", frame(invitation)) == "malformed"


async def test_other_versions_and_stray_bytes(device):
    address, context = (
        parse_address(device.credentials.identity.address),
        tls.protocol_context(device.credentials.identity.authority, server=False),
    )
    context.set_alpn_protocols(["ppia/2"])
    stream = await trio.open_ssl_over_tcp_stream(*address, ssl_context=context)
    assert (await FrameStream(stream, "carrier").receive())["code"] == "version"
    await trio.aclose_forcefully(stream)

    context.minimum_version = context.maximum_version = ssl.TLSVersion.TLSv1_2
    with socket.create_connection(address) as plain, pytest.raises((ssl.SSLError, ConnectionError)):
        context.wrap_socket(plain, server_hostname=address.host)
    for data in (b"\0", b"GET / HTTP/1.1\r\n\r\n"):
        with socket.create_connection(address) as plain:
            plain.sendall(data)
