"""What each side, and the network between them, gets to see of a session with the real carrier."""

import jwt
import pytest

from ppia.wire import messages as m
from ppia.wire.channel import Channel
from ppia.wire.frames import encode_frame
from tests.support import OWNER, PROFILE, STRANGER, expected_scores
from tests.support.devices import Device
from tests.support.forger import pieces


@pytest.fixture
def transcript(monkeypatch):
    seen, send, receive = [], Channel.send, Channel.receive

    async def sending(channel, message):
        seen.append(message)
        await send(channel, message)

    async def receiving(channel):
        seen.append(await receive(channel))
        return seen[-1]

    monkeypatch.setattr(Channel, "send", sending)
    monkeypatch.setattr(Channel, "receive", receiving)
    return seen


def sizes(transcript, *kinds):
    return {len(encode_frame(m.to_document(message))) for message in transcript if isinstance(message, kinds)}


@pytest.mark.parametrize("which", ["carrier", "paillier_carrier"])
async def test_sizes_are_the_same_for_every_profile_sample_and_score(request, which, transcript):
    profiles = [PROFILE, {}, {"sites": ["one.example"], "places": ["0,0", "0,1"], "typing": [0, 0, 0]}]
    samples = [PROFILE, OWNER, STRANGER, {}]
    if which == "paillier_carrier":  # its vectors show their sums, as docs/security.md says
        profiles, samples = ([each | {"typing": [3, 1, 4]} for each in values] for values in (profiles, samples))
    for profile in profiles:
        device = await Device.enrol(request.getfixturevalue(which), profile)
        for sample in samples:
            await device.authenticate(sample)
        assert [row["scores"] for row in device.attempts()] == [expected_scores(each, profile) for each in samples]
    assert sizes(transcript, m.Accept)
    for kinds in ([m.Enrol], [m.Challenge], [m.Response], [m.Accept, m.Reject]):
        assert len(sizes(transcript, *kinds)) == 1, kinds


async def test_no_group_element_or_tag_repeats_between_sessions_or_features(carrier, transcript):
    device = await Device.enrol(carrier)
    for _ in range(2):
        await device.authenticate(PROFILE)
    values = [
        piece
        for message in transcript
        for fields in getattr(message, "features", {}).values()
        for run in fields.values()
        for piece in pieces(run, 16)
    ]
    assert len(values) > 1000
    assert len(set(values)) == len(values)


async def test_the_device_learns_neither_a_score_nor_which_feature_failed(carrier):
    device = await Device.enrol(carrier)
    near_misses = [{}, STRANGER, {"sites": PROFILE["sites"]}, {"typing": PROFILE["typing"]}]
    tickets = [(await device.authenticate(sample)).blank for sample in near_misses]
    claims = [jwt.decode(ticket, options={"verify_signature": False}) for ticket in tickets]
    # The stamp is drawn anew at every refusal, whatever the scores.
    assert len({each["ticket"].pop("stamp") for each in claims}) == len(tickets)
    blanked = [each | {"jti": "", "iat": 0, "exp": 0} for each in claims]
    assert all(each == blanked[0] for each in blanked) and len(set(map(len, tickets))) == 1
