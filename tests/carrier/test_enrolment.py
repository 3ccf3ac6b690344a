import time

import pytest
import trio

from ppia.errors import BadInput, Denied, PpiaError
from ppia.wire import messages as m
from ppia.wire.invitation import decode_invitation
from tests.support import (
    OWNER,
    PAILLIER,
    PROFILE,
    SITES_POLICY,
    STRANGER,
    invite,
    new_user,
    operate,
    sites,
    start_carrier,
)
from tests.support.devices import Device


async def test_an_invitation_is_spent_once_also_in_a_race(carrier):
    user, outcomes = new_user(), []
    invitation = invite(carrier, user)

    async def enrol():
        try:
            outcomes.append((await Device.enrol(carrier, invitation=invitation)).user)
        except PpiaError as error:
            outcomes.append(error.code)

    async with trio.open_nursery() as nursery:
        for _ in range(3):
            nursery.start_soon(enrol)
    assert sorted(outcomes) == ["bad-invitation", "bad-invitation", user]
    assert len(operate(carrier, "devices", user)) == 1


async def test_an_invitation_expires(carrier):
    invitation = invite(carrier, None, "--expires", "1s")
    time.sleep(1)
    with pytest.raises(BadInput, match="expired at"):
        await Device.enrol(carrier, invitation=invitation)


def test_an_invitation_is_stored_only_as_a_hash(carrier):
    user = new_user()
    token = decode_invitation(invite(carrier, user)).token
    stored = b"".join(path.read_bytes() for path in (carrier.folder / "data").iterdir())
    assert user.encode() in stored
    assert token not in stored


async def test_replacing_a_profile_keeps_the_device_and_retires_its_old_key(carrier):
    old = await Device.enrol(carrier)
    new = await Device.enrol(carrier, STRANGER | {"sites": PROFILE["sites"][:1]}, user=old.user, previous=old)
    assert [row["device"] for row in operate(carrier, "devices", old.user)] == [old.id] == [new.id]
    assert isinstance(await new.authenticate(STRANGER), m.Accept)
    assert isinstance(await new.authenticate(OWNER), m.Reject)
    with pytest.raises(Denied, match="not enrolled here"):
        await old.authenticate(OWNER)


async def test_enrolling_for_another_user_revokes_the_old_device(carrier):
    old = await Device.enrol(carrier)
    new = await Device.enrol(carrier, previous=old)
    assert new.id != old.id
    assert (old.row()["state"], new.row()["state"]) == ("revoked", "active")


async def test_one_user_may_have_several_devices(carrier):
    first = await Device.enrol(carrier)
    await Device.enrol(carrier, user=first.user)
    assert [row["state"] for row in operate(carrier, "devices", first.user)] == ["active", "active"]


async def test_the_policy_picks_the_suite_and_both_are_served_side_by_side(sandbox):
    carrier = start_carrier(sandbox, SITES_POLICY)
    first = await Device.enrol(carrier, sites(PROFILE))
    assert "modified device" not in carrier.log
    carrier.settings["policy"].write_text(PAILLIER + SITES_POLICY)
    carrier.reload()
    carrier.reload()
    second = await Device.enrol(carrier, sites(PROFILE))
    for device in (first, second):
        assert isinstance(await device.authenticate(sites(OWNER)), m.Accept)
    assert [device.attempts()[0]["suite"] for device in (first, second)] == ["ristretto", "paillier"]
    assert carrier.log.count("modified device") == 1


def test_a_carrier_that_starts_with_paillier_says_once_what_it_does_not_resist(paillier_carrier):
    assert paillier_carrier.log.count("does not resist a modified device") == 1
