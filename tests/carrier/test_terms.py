"""The optional `terms`, with which a device can tell that it has too few values to pass."""

from ppia.device.key import new_key
from ppia.wire import messages as m
from ppia.wire.invitation import decode_invitation
from tests.devices import Device
from tests.support import invite, operate


async def reply_to(device, message):
    async with device.connect() as channel:
        await channel.frames.send(m.to_document(message))
        return await channel.frames.receive()


async def test_terms_are_sent_only_to_a_device_that_asks(carrier):
    device, token = await Device.enrol(carrier), decode_invitation(invite(carrier)).token
    request = new_key().request
    assert m.to_document(m.Probe()) == {"type": "probe"}
    assert m.to_document(m.Invite(token, request)).keys() == {"type", "token", "request"}
    for unasked in (m.Probe(), m.Invite(token, request)):
        assert (await reply_to(device, unasked)).keys().isdisjoint({"terms", "code"})

    operate(carrier, "thresholds", device.id, "sites=4", "places=4")
    vote = {"weights": {"sites": 1, "places": 1, "typing": 1}, "needed": 2}
    offer = await reply_to(device, m.Invite(token, request, terms=True))
    assert offer["terms"] == vote | {"fewest": {"sites": 3, "places": 1, "typing": 1}}
    standing = await reply_to(device, m.Probe(terms=True))
    assert standing["terms"] == vote | {"fewest": {"sites": 4, "places": 2, "typing": 1}}
