"""The `terms`, with which a device can tell that it has too few values to pass."""

from ppia.device.key import new_key
from ppia.wire import messages as m
from ppia.wire.invitation import decode_invitation
from tests.support import invite, operate
from tests.support.devices import Device


async def reply_to(device, message):
    async with device.connect() as channel:
        await channel.frames.send(m.to_document(message))
        return await channel.frames.receive()


async def test_an_offer_has_the_policys_terms_and_a_standing_the_devices_own(carrier):
    device, token = await Device.enrol(carrier), decode_invitation(invite(carrier)).token
    request = new_key().request
    operate(carrier, "thresholds", device.id, "sites=4", "places=4")
    vote = {"weights": {"sites": 1, "places": 1, "typing": 1}, "needed": 2}
    offer = await reply_to(device, m.Invite(token, request))
    assert offer["terms"] == vote | {"fewest": {"sites": 3, "places": 1, "typing": 1}}
    standing = await reply_to(device, m.Probe())
    assert standing["terms"] == vote | {"fewest": {"sites": 4, "places": 2, "typing": 1}}
