"""Clocks that jump, inside one daemon only. OpenSSL keeps the true time, so for TLS it is the carrier that errs."""

import pytest

from ppia.errors import BadInput
from ppia_carrier.keys import Signer
from tests.support import eventually, invite, operate
from tests.system.faults.relay import REQUEST
from tests.system.faults.rig import failure_of, new_profile, open_rig

HOUR, YEAR = 3600, 365 * 86400


@pytest.fixture(scope="module")
def rig():
    with open_rig({"lockout.attempts": 2, "lockout.first": "10m"}) as rig:
        yield rig


@pytest.fixture(autouse=True)
def set_clock(rig):
    yield rig.controls["carrier"].set_clock
    for controls in rig.controls.values():
        controls.set_clock(0)
    operate(rig.carrier, "unlock", rig.user)


def lock_out(rig):
    assert [rig.client.authenticate(new_profile()).decision for _ in range(2)] == ["reject"] * 2
    locked = rig.client.authenticate(rig.profile)
    assert locked.decision == "locked"
    return locked.retry_after


@pytest.mark.parametrize("jump", [YEAR, -YEAR])
def test_a_carrier_that_is_a_year_out_is_named_and_recovers_with_its_clock(rig, set_clock, jump):
    set_clock(jump)
    error = failure_of(rig.accepts)
    assert error.code == "clock" and "check this clock and the carrier's" in str(error)
    set_clock(0)
    assert rig.accepts()


@pytest.mark.parametrize(("jump", "way"), [(5 * HOUR, "ahead of"), (-5 * HOUR, "behind")])
def test_status_says_which_way_the_clocks_differ(rig, jump, way):
    rig.controls["agent"].set_clock(jump)
    assert f"5 hours {way} the carrier's" in rig.client.status()["next"][0]


def test_a_jump_in_the_middle_of_a_session_does_not_end_it(rig, set_clock):
    response = rig.relay.trap(REQUEST)
    running = rig.background.submit(rig.accepts)
    assert response.sprung.wait(60)
    set_clock(YEAR)
    rig.controls["agent"].set_clock(-YEAR)
    response.release()
    assert running.result()


def test_setting_the_clock_back_neither_lifts_a_lock_out_nor_stretches_it(rig, set_clock):
    lock_out(rig)
    set_clock(-100 * HOUR)
    result = rig.client.authenticate(rig.profile)
    assert (result.decision, result.retry_after) == ("locked", 600)
    set_clock(-100 * HOUR + 601)
    assert rig.accepts()


def test_a_jump_forward_ends_a_lock_out_but_the_next_is_longer(rig, set_clock):
    assert lock_out(rig) <= 600
    set_clock(601)
    assert lock_out(rig) > 600


def test_an_invitation_that_a_wrong_clock_expired_works_once_it_is_right(rig, set_clock):
    invitation = invite(rig.carrier, rig.user)
    set_clock(48 * HOUR)
    with pytest.raises(BadInput, match="the carrier's clock says"):
        rig.client.enroll(invitation, rig.profile)
    set_clock(0)
    assert rig.client.enroll(invitation, rig.profile)["state"] == "enrolled"


def test_a_carrier_that_starts_two_years_ahead_spares_an_open_invitation(rig, set_clock):
    invitation = invite(rig.carrier, rig.user)
    rig.carrier.stop()
    set_clock(2 * YEAR)
    rig.carrier.start()
    eventually(lambda: "730 days ahead of the store's time" in rig.carrier.log)
    rig.carrier.stop()
    set_clock(0)
    rig.carrier.start()
    assert rig.client.enroll(invitation, rig.profile)["state"] == "enrolled"
    assert "invitation-expired" not in [event["type"] for event in operate(rig.carrier, "events")]


def test_a_rotation_under_a_wrong_clock_neither_drops_a_retired_key_nor_publishes_one_for_years(tmp_path):
    Signer.create(tmp_path / "signing.json")
    signer = Signer(tmp_path / "signing.json")
    first = signer.key_set(0)["keys"][0]
    signer.rotate(0)
    signer.rotate(2 * YEAR)
    assert signer.key_set(60)["keys"][2:] == [first]
