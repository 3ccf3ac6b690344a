import pytest

from ppia.errors import BadInput, Denied
from ppia.wire import messages as m
from tests.support import OWNER, PROFILE, SITES_POLICY, STRANGER, eventually, invite, operate, sites, start_carrier
from tests.support.devices import Device


async def decisions(device, *samples):
    return [type(await device.authenticate(sites(sample))).__name__.lower() for sample in samples]


async def test_a_lock_out_outlives_a_restart_and_an_operator_can_end_it(sandbox):
    carrier = start_carrier(sandbox, SITES_POLICY, {"lockout.attempts": 2, "lockout.first": "1h"})
    device, other = [await Device.enrol(carrier, sites(PROFILE)) for _ in range(2)]
    assert await decisions(device, STRANGER, OWNER, STRANGER) == ["reject", "accept", "reject"]
    carrier.stop()
    carrier.start()
    assert await decisions(device, STRANGER, OWNER) == ["reject", "locked"]
    assert 3000 < (await device.authenticate(sites(OWNER))).retry_after <= 3600
    assert device.row()["state"] == "locked"
    assert await decisions(other, OWNER) == ["accept"]
    operate(carrier, "unlock", device.user)
    assert await decisions(device, OWNER) == ["accept"]

    carrier.configure({"lockout.first": "1s"})
    carrier.reload()
    assert await decisions(device, STRANGER, STRANGER) == ["reject", "reject"]
    eventually(lambda: device.row()["state"] == "active")
    assert await decisions(device, OWNER) == ["accept"]


async def test_revocation_is_immediate_also_for_a_session_under_way(carrier):
    device = await Device.enrol(carrier)
    unused = invite(carrier, device.user)
    with pytest.raises(Denied, match="revoked"):
        async with device.challenged() as (channel, challenge):
            assert operate(carrier, "revoke", device.user) == [{"revoked": [device.id], "invitations_withdrawn": 1}]
            await channel.send(await device.respond(challenge, OWNER))
            await channel.receive()
    with pytest.raises(Denied, match="revoked"):
        await device.authenticate(OWNER)
    with pytest.raises(BadInput, match="withdrawn"):
        await Device.enrol(carrier, invitation=unused)


async def test_the_audit_row_has_each_score_and_the_papers_dissimilarity(carrier):
    device = await Device.enrol(carrier)
    await device.authenticate(STRANGER | {"sites": PROFILE["sites"][:4]}, m.Begin("shop", "n-7"))
    [row] = device.attempts()
    assert (row["decision"], row["audience"], row["nonce"]) == ("reject", "shop", "n-7")
    assert row["scores"] == {"sites": 4, "places": 0, "typing": 9}
    assert row["dissimilarity"] == {"sites": 0.25, "places": "inf", "typing": 9}


async def test_weights_decide_which_features_are_enough(sandbox):
    policy = f"needed = 3\n{SITES_POLICY}weight = 2\n" + "".join(SITES_POLICY.replace("sites", name) for name in "ab")
    values = PROFILE["sites"]
    device = await Device.enrol(start_carrier(sandbox, policy), dict.fromkeys(["sites", "a", "b"], values))
    passing = [["sites"], ["a", "b"], ["sites", "b"]]
    answers = [await device.authenticate(dict.fromkeys(names, values[:3])) for names in passing]
    assert list(map(type, answers)) == [m.Reject, m.Reject, m.Accept]
