"""Races go through HAProxy. A test that must know which carrier it speaks to dials that carrier's own address."""

import shutil
import signal
from collections import Counter
from contextlib import AsyncExitStack
from functools import partial

import jwt
import pytest
import trio

from ppia.common.tasks import gather
from ppia.device.enrolment import Enroller
from ppia.errors import Denied, PpiaError
from ppia.features.shapes import prepare
from ppia.wire import messages as m
from ppia.wire.channel import Disconnected, PeerError
from ppia.wire.invitation import decode_invitation
from tests.support import OWNER as FULL_OWNER
from tests.support import PROFILE as FULL_PROFILE
from tests.support import SITES_POLICY, eventually, invite, new_user, operate, sites
from tests.support import STRANGER as FULL_STRANGER
from tests.support.clerk import race
from tests.support.devices import Device, Inline
from tests.system.cluster.cluster import ATTEMPTS

PROFILE, OWNER, STRANGER = map(sites, (FULL_PROFILE, FULL_OWNER, FULL_STRANGER))


async def new_device(cluster, **options):
    return await Device.enrol(cluster.a, PROFILE, **options)


async def ready_to_respond(stack, device, sample, addresses):
    """For each address, a call that ends a session which is already past its challenge."""

    async def finish(channel, response):
        try:
            await channel.send(response)
            return type(await channel.receive()).__name__.lower()
        except (PeerError, Disconnected) as error:
            return error.code

    calls = []
    for address in addresses:
        channel, challenge = await stack.enter_async_context(device.challenged(address))
        calls.append(partial(finish, channel, await device.respond(challenge, sample)))
    return calls


def served_by(cluster, words):
    return {name for name, carrier in cluster.carriers.items() if words in carrier.log}


async def test_an_invitation_is_spent_once(cluster):
    user, racers = new_user(), 4
    invitation = decode_invitation(invite(cluster.a, user))
    arrived, everybody = [], trio.Event()

    async def wait_for_the_others(credentials):
        arrived.append(credentials)
        if len(arrived) == racers:
            everybody.set()
        await everybody.wait()

    async def profile_for(offer):
        return prepare(offer.shape.features, PROFILE, "profile").values

    async def enrol():
        try:
            return (await Enroller(invitation, Inline()).enrol(profile_for, wait_for_the_others)).identity.device
        except PpiaError as error:
            return error.code

    before = {name: len(carrier.log) for name, carrier in cluster.carriers.items()}
    outcomes = Counter(await gather(*[enrol] * racers))
    (listed,) = operate(cluster.b, "devices", user)
    assert outcomes == {listed["device"]: 1, "bad-invitation": racers - 1}
    assert all(len(carrier.log) > before[name] for name, carrier in cluster.carriers.items())


async def test_a_verdict_is_redeemed_once(cluster):
    device = await new_device(cluster)
    for _ in range(3):
        token = (await device.authenticate(OWNER)).token
        addresses = [cluster.api, cluster.api, *(carrier.settings["api"] for carrier in cluster.carriers.values())]
        assert sorted(race(*(partial(cluster.redeem, token, each) for each in addresses))) == [False] * 3 + [True]


async def test_guesses_spread_over_both_carriers_win_no_extra_one(cluster):
    device = await new_device(cluster)
    async with AsyncExitStack() as stack:
        guesses = await ready_to_respond(stack, device, STRANGER, [cluster.address] * 4 + cluster.direct)
        assert Counter(await gather(*guesses)) == {"reject": ATTEMPTS, "locked": len(guesses) - ATTEMPTS}
    assert served_by(cluster, f"device {device.id} of {device.user}:") == {"a", "b"}
    for address in cluster.direct:
        assert isinstance(await device.authenticate(OWNER, address=address), m.Locked)
    operate(cluster.b, "unlock", device.id)
    for address in cluster.direct:
        assert isinstance(await device.authenticate(OWNER, address=address), m.Accept)


async def test_revocation_stops_the_sessions_that_are_running_on_both(cluster):
    device = await new_device(cluster)
    token = (await device.authenticate(OWNER)).token
    async with AsyncExitStack() as stack:
        beside = await ready_to_respond(stack, device, OWNER, [cluster.address] * 2)
        after = await ready_to_respond(stack, device, OWNER, cluster.direct)
        await gather(partial(trio.to_thread.run_sync, operate, cluster.a, "revoke", device.id), *beside)
        assert await gather(*after) == ["revoked"] * 2
    assert operate(cluster.b, "audit", device.id)[-1]["event"] == "revoke"
    assert not cluster.redeem(token)
    with pytest.raises(Denied, match="revoked"):
        await device.authenticate(OWNER)


async def test_a_reloaded_threshold_holds_on_both_but_each_offers_its_own_shape(cluster):
    device, policy = await new_device(cluster), cluster.a.settings["policy"]
    try:
        policy.write_text(SITES_POLICY.replace("at_least = 3", "at_least = 4"))
        cluster.a.reload()
        assert isinstance(await device.authenticate(OWNER, address=cluster.direct[1]), m.Reject)
        cluster.b.reload()  # from its own, unchanged file
        assert isinstance(await device.authenticate(OWNER, address=cluster.direct[0]), m.Accept)
        policy.write_text(SITES_POLICY.replace("size = 5", "size = 6"))
        cluster.a.reload()
        newer, older = [await new_device(cluster, address=address) for address in cluster.direct]
        assert [each.credentials.profile.shape.features["sites"].size for each in (newer, older)] == [6, 5]
        assert isinstance(await newer.authenticate(OWNER, address=cluster.direct[1]), m.Accept)
    finally:
        policy.write_text(SITES_POLICY)
        cluster.a.reload()


async def test_every_verdict_verifies_on_both_while_a_rotation_is_being_copied(cluster):
    device = await new_device(cluster)

    async def signing_keys():
        tokens = [(await device.authenticate(OWNER, address=address)).token for address in cluster.direct]
        key_ids = [jwt.get_unverified_header(token)["kid"] for token in tokens]
        for carrier in cluster.carriers.values():
            keys = jwt.PyJWKSet.from_dict(cluster.key_set(carrier))
            for token, key_id in zip(tokens, key_ids, strict=True):
                assert jwt.decode(token, keys[key_id], ["EdDSA"], audience="test")["device"] == device.id
        return key_ids

    old, _ = await signing_keys()
    new = operate(cluster.a, "rotate-key")[0]["key"]
    assert await signing_keys() == [new, old]
    shutil.copy(cluster.a.folder / "keys/signing.json", cluster.b.folder / "keys/signing.json")
    assert await signing_keys() == [new, new]


async def test_killing_one_carrier_loses_nothing(cluster):
    on_a = cluster.direct[0]
    device, invitation = await new_device(cluster, address=on_a), invite(cluster.a)
    token = (await device.authenticate(OWNER, address=on_a)).token
    await device.authenticate(STRANGER, address=on_a)
    async with AsyncExitStack() as stack:
        running = await ready_to_respond(stack, device, OWNER, [on_a])
        cluster.a.stop(signal.SIGKILL)
        assert await gather(*running) == ["disconnected"]
    # At once, before any health check has failed.
    assert [row["decision"] for row in device.attempts()] == ["accept", "reject"]
    assert operate(cluster.b, "devices", device.id)[0]["failures"] == 1
    assert [cluster.redeem(token), cluster.redeem(token)] == [True, False]
    for each in (device, device, await new_device(cluster, invitation=invitation)):
        assert isinstance(await each.authenticate(OWNER), m.Accept)
    eventually(lambda: not cluster.is_up("a"))
    cluster.a.start()
    eventually(lambda: cluster.is_up("a"))
    returned = await new_device(cluster)
    async with AsyncExitStack() as stack:
        assert await gather(*await ready_to_respond(stack, returned, OWNER, [cluster.address] * 4)) == ["accept"] * 4
    assert served_by(cluster, f"device {returned.id} of {returned.user}:") == {"a", "b"}
