"""A connection that is cut or falls silent at each frame, and in the middle of each."""

import pytest

from tests.support import invite
from tests.system.faults.faults import Cut, Stall
from tests.system.faults.relay import ANSWER, HANDSHAKE
from tests.system.faults.rig import TURNS, failure_of, new_profile


def each_turn(*operations):
    return [
        pytest.param(operation, turn, id=f"{operation}-{name}")
        for operation in operations
        for turn, name in enumerate(TURNS[operation])
        if name not in HANDSHAKE or operation == "owner"
    ]


@pytest.mark.parametrize(("operation", "turn"), each_turn("enrol", "stranger"))
def test_a_cut_before_a_frame_is_an_error_and_leaves_the_old_state_or_the_new(rig, operation, turn):
    assert rig.run(operation, Cut(turn)) == (False, turn == ANSWER)


@pytest.mark.parametrize(("operation", "turn"), each_turn("replace", "owner"))
def test_half_a_frame_counts_as_none(rig, operation, turn):
    assert rig.run(operation, Cut(turn, midway=True)) == (False, turn == ANSWER)


@pytest.mark.parametrize(("operation", "turn"), each_turn("replace", "owner"))
def test_both_sides_give_up_on_a_stalled_connection(rig, operation, turn):
    assert rig.run(operation, Stall(turn, midway=operation == "owner")) == (False, turn == ANSWER)


def lose_the_acknowledgement(rig):
    invitation, rig.profile = invite(rig.carrier, rig.user), new_profile()
    rig.relay.trap(ANSWER).cut()
    assert failure_of(rig.client.enroll, invitation, rig.profile).code == "disconnected"
    return invitation


def test_repeating_an_enrolment_whose_acknowledgement_was_lost_reports_its_success(rig):
    result = rig.client.enroll(lose_the_acknowledgement(rig), new_profile())
    assert "earlier attempt" in result["warnings"][0]
    assert rig.accepts()


def test_a_late_answer_about_a_cut_enrolment_does_not_undo_a_newer_one(rig):
    lose_the_acknowledgement(rig)
    rig.relay.trap()  # the old key is turned away; then the unconfirmed one asks where it stands
    standing = rig.relay.trap(TURNS["owner"].index("challenge"))
    status = rig.background.submit(rig.client.status)
    assert standing.sprung.wait(60)
    rig.profile = new_profile()
    rig.client.enroll(invite(rig.carrier, rig.user), rig.profile)
    standing.release()
    status.result()
    assert rig.accepts()
