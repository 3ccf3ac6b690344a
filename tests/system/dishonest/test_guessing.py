"""A device that plays with sessions wins no extra guess, and no new profile."""

import secrets
import socket
from contextlib import AsyncExitStack, suppress

import pytest
import trio

from ppia.device.connection import open_tls
from ppia.device.key import new_key
from ppia.errors import BadInput, PpiaError
from ppia.wire import messages as m
from ppia.wire.address import parse_address
from ppia.wire.channel import Channel
from ppia.wire.states import Role
from tests.support import OWNER, PROFILE, SITES_POLICY, STRANGER, eventually, invite, sites, start_carrier
from tests.support.devices import BEGIN, Device


@pytest.fixture(scope="module")
def carrier(shared_sandbox):
    settings = {"lockout.attempts": 3, "lockout.first": "1h", "limits.sessions_per_device": 16}
    carrier = start_carrier(shared_sandbox, SITES_POLICY, settings)
    yield carrier
    carrier.stop()


@pytest.fixture
async def device(carrier):
    return await Device.enrol(carrier, sites(PROFILE))


async def test_parallel_guesses_stop_at_the_lock_out_and_a_right_one_after_it_is_not_told(device):
    async with AsyncExitStack() as stack:
        sessions = [await stack.enter_async_context(device.challenged()) for _ in range(11)]
        (last, last_challenge), *wrong = sessions
        responses = [await device.respond(challenge, sites(STRANGER)) for _, challenge in wrong]
        for (channel, _), response in zip(wrong, responses, strict=True):
            await channel.send(response)
        answers = [type(await channel.receive()) for channel, _ in wrong]
        await last.send(await device.respond(last_challenge, sites(OWNER)))
        assert isinstance(await last.receive(), m.Locked)
    assert (answers.count(m.Reject), answers.count(m.Locked)) == (3, 7)
    assert sum("scores" in row for row in device.attempts()) == 3


async def test_hanging_up_on_an_unread_verdict_takes_no_guess_back(device):
    for made in (1, 2, 3):
        async with device.challenged() as (channel, challenge):
            await channel.send(await device.respond(challenge, sites(STRANGER)))
            eventually(lambda made=made: len(device.attempts()) == made)
    assert isinstance(await device.authenticate(sites(OWNER)), m.Locked)


async def test_hanging_up_at_once_gives_no_answer_that_was_not_counted(device):
    answers = 0
    for pause in (0, 0, 0.002, 0.01, 0.05):
        tls = await open_tls(
            parse_address(device.credentials.identity.address), device.credentials.identity.tls_context
        )
        channel = Channel(tls, Role.DEVICE)
        with suppress(PpiaError):
            await channel.send(BEGIN)
            await channel.send(await device.respond(await channel.expect(m.Challenge), sites(STRANGER)))
            await trio.sleep(pause)
            tls.transport_stream.socket.shutdown(socket.SHUT_WR)
            answers += isinstance(await channel.receive(), m.Reject)
        await trio.aclose_forcefully(tls)
    assert answers <= sum(row["decision"] == "reject" for row in device.attempts()) <= 3


async def test_losing_the_network_before_answering_costs_nothing(device):
    for _ in range(4):
        async with device.challenged():
            pass
    assert isinstance(await device.authenticate(sites(OWNER)), m.Accept)
    assert len(device.attempts()) == 1


async def test_an_enrolled_device_cannot_enrol_again_without_a_fresh_invitation(carrier):
    invitation = invite(carrier)
    device = await Device.enrol(carrier, sites(PROFILE), invitation=invitation)
    with pytest.raises(BadInput, match="already used"):
        await Device.enrol(carrier, sites(STRANGER), invitation=invitation, previous=device)
    made_up = m.Invite(secrets.token_bytes(32), new_key().request)
    for first, code in ((made_up, "bad-invitation"), (m.Enrol({}), "out-of-order")):
        async with device.connect() as channel:
            await channel.frames.send(m.to_document(first))
            assert (await channel.frames.receive())["code"] == code
    assert isinstance(await device.authenticate(sites(STRANGER)), m.Reject)
    assert isinstance(await device.authenticate(sites(OWNER)), m.Accept)
