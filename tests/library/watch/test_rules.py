"""The watch's rules, one by one. Each update of state in `ppia/watch/` has a test, here or beside this file."""

import gc
import math
from types import SimpleNamespace

import pytest

from ppia.decisions.judgement import Purpose
from ppia.rhythm.blocks import Blank
from ppia.watch import events
from ppia.watch.actions import (
    AskCarrier,
    AskStanding,
    LockReason,
    LockScreen,
    ProposeProfile,
    RaiseAlarm,
    ReportResumed,
)
from ppia.watch.events import Outage, Replied, Reply, Typed
from ppia.watch.machine import Watch
from ppia.watch.reference import REFERENCE_BLOCKS, Reference
from ppia.watch.session import GRACE_SECONDS
from ppia.watch.settings import Settings
from ppia.watch.trust import FIRST_BLOCK_SECONDS, TRAINING_BLOCKS, TRAINING_SECONDS, TRUST_SECONDS
from tests.support.watch import COMPARE, MODEL, OBSERVE, SOON, Desk, embed, traits

OTHER_MODEL = SimpleNamespace(**vars(MODEL) | {"digest": "another"})
NEARLY_OWNER = ("owner", 45)  # One such block leaves some doubt, and two differ.
TIMEOUT = Settings("lock", idle_timeout=100)


def locked_out(who="guest"):
    desk = Desk()
    assert desk.type(who, SOON) is LockReason.NOT_RECOGNISED
    return desk


def trusting(who="guest"):
    """A desk that trusts somebody whom the carrier refuses."""
    desk = locked_out(who)
    desk.unlock()
    assert desk.type(who) is None
    return desk


def backing_off(desk):
    desk.type("guest", 2 * SOON)
    assert desk.questions[-1] == AskStanding()
    return desk


def next_question(desk, who):
    desk.type(who)
    return desk.questions[-1]


def test_actions_of_different_kinds_are_never_equal_or_false():
    assert LockScreen(LockReason.DIFFERENT) != RaiseAlarm(LockReason.DIFFERENT)
    assert AskStanding()


# The session.


@pytest.mark.parametrize("sign", [events.Moved(), Typed(Blank("not-text"), MODEL)])
def test_each_sign_of_life_puts_the_break_off(sign):
    desk = Desk(TIMEOUT)
    desk.type("owner")
    desk.wait(90)
    desk.send(sign)
    assert desk.machine.deadline() == pytest.approx(desk.now + 100, abs=0.01)
    desk.wait(90)
    assert desk.watch.blocks == ["owner"]
    desk.wait(desk.machine.deadline() - desk.now)
    assert (desk.watch.blocks, desk.machine.deadline()) == ([], math.inf)


def test_the_password_is_a_sign_of_life():
    desk = locked_out()
    desk.reload(TIMEOUT)
    desk.unlock(3600)
    assert desk.type("guest", SOON) is None


def test_a_pause_takes_no_typing_and_ends_by_itself_once():
    watch = Watch(COMPARE)
    watch.handle(events.PauseRequested(60), 0)
    assert (watch.handle(Typed("stranger", MODEL), 20), watch.snapshot().pause_left) == ([], 40)
    assert watch.deadline() == pytest.approx(60, abs=0.01)
    assert watch.handle(events.Tick(), watch.deadline()) == [ReportResumed()]
    assert (watch.snapshot().pause_left, watch.snapshot().awaits_restart) == (0, True)
    assert watch.handle(events.ResumeRequested(), 61) == []


def test_the_end_of_a_pause_is_a_break():
    desk = locked_out()
    desk.send(events.PauseRequested(600))
    desk.unlock()
    desk.send(events.ResumeRequested())
    assert desk.type("stranger", SOON) is LockReason.NOT_RECOGNISED


def test_a_block_draws_on_the_one_before_it_across_a_break_but_not_across_a_lock():
    model = SimpleNamespace(**vars(MODEL) | {"latest": list})
    desk = Desk()
    desk.carrier = Reply.ACCEPT
    for block, then in [("a", events.WentIdle()), ("b", events.SessionChanged()), ("c", events.Tick())]:
        desk.type(block, model=model)
        desk.send(then)
    assert [each.traits for each in desk.questions] == [["a"], ["a", "b"], ["c"]]


def test_the_carrier_is_sent_word_of_a_password_until_it_decides_a_check():
    desk = Desk(OBSERVE)
    for decision in (Reply.ACCEPT, Reply.REJECT):
        desk.unlock()
        for reply, after_password in [(Reply.NONE, True), (decision, True), (Reply.ACCEPT, False)]:
            desk.carrier = reply
            assert next_question(desk, "owner").after_password is after_password


def test_one_lock_is_one_password_and_is_timed_from_its_first_report():
    desk = Desk()
    desk.send(events.ScreenLocked())
    desk.wait(10)
    desk.unlock(0)
    assert next_question(desk, "owner").after_password
    desk.send(events.ScreenUnlocked())
    assert not next_question(desk, "owner").after_password


def test_a_login_takes_the_password_however_soon_it_comes():
    desk = Desk()
    desk.send(events.LoggedOut())
    desk.send(events.ScreenUnlocked())
    assert next_question(desk, "owner").after_password


def test_a_locker_that_exits_took_the_password_and_what_was_typed_into_it_is_dropped():
    desk = locked_out()
    desk.type(Blank("not-text"))
    desk.machine.handle(events.LockerExited(), desk.now)
    assert desk.watch.awaits_restart
    assert desk.type("guest", SOON) is None


# Trust.


@pytest.mark.parametrize(
    "instead",
    [
        lambda desk: desk.unlock(1),
        lambda desk: desk.send(events.LockFailed()),
        lambda desk: desk.send(events.LoggedOut()),
    ],
    ids=["opened at once", "failed", "logged out"],
)
def test_only_the_password_that_opens_the_watchs_own_lock_earns_trust(instead):
    desk = locked_out()
    instead(desk)
    desk.unlock()
    assert desk.type("guest", SOON) is LockReason.NOT_RECOGNISED


def test_a_later_password_passes_the_trust_on_unless_the_carrier_has_long_accepted():
    desk = trusting()
    desk.unlock()
    assert desk.type("guest", 10) is None
    assert desk.type("stranger", SOON) is LockReason.NOT_RECOGNISED

    desk.unlock()
    desk.type("owner", 20)
    desk.unlock()
    assert desk.type("stranger", SOON) is LockReason.NOT_RECOGNISED


@pytest.mark.parametrize(
    "instead",
    [
        lambda desk: desk.send(events.Suspended()),
        lambda desk: desk.unlock(3, "touch"),
        lambda desk: (desk.unlock(), desk.unlock(1)),
        lambda desk: (desk.unlock(), desk.send(events.WentIdle())),
    ],
    ids=["suspend", "grace", "opened at once", "break"],
)
def test_forgotten_trust_goes_to_nobody_without_the_password_and_waits_for_it(instead):
    desk = trusting()
    instead(desk)
    desk.unlock()
    assert desk.type("guest", SOON) is None
    instead(desk)
    assert desk.type("stranger", SOON) is LockReason.NOT_RECOGNISED


def test_a_break_ends_the_trust_of_a_learn_that_nobody_typed_for():
    desk = Desk()
    desk.send(events.LearnRequested())
    desk.send(events.WentIdle())
    assert desk.watch.training_blocks_left is None
    assert desk.type("stranger", SOON) is LockReason.NOT_RECOGNISED


def test_a_trusted_reference_does_not_drift_onto_the_next_typist():
    desk = backing_off(trusting())
    similar = ("guest", 64)
    assert desk.type(similar, REFERENCE_BLOCKS) is None
    assert desk.type(("guest", 40), SOON) is LockReason.NOT_RECOGNISED


def test_trust_in_somebody_whom_the_carrier_accepts_does_not_cover_a_similar_stranger():
    desk = locked_out()
    desk.unlock()
    desk.type("owner", 7)
    desk.carrier = Reply.REJECT
    assert desk.type(("owner", 55)) is LockReason.NOT_RECOGNISED


# A locker's grace period.


def test_a_lock_that_opens_at_a_touch_is_locked_again_until_the_password_comes():
    desk = locked_out()
    for _ in range(5):
        assert desk.unlock(3, "touch") is LockReason.NO_PASSWORD
        desk.send(events.LockFailed())
    assert desk.unlock(3, "password") is None
    assert (desk.type("guest", SOON), desk.watch.has_grace) == (None, True)
    desk.send(events.LockTried())
    assert not desk.watch.has_grace
    assert (desk.unlock(3, "touch"), desk.watch.has_grace) == (None, True)


@pytest.mark.parametrize("seconds, opening", [(1, "password"), (3, "unseen"), (GRACE_SECONDS, "touch")])
def test_a_quick_password_and_a_fingerprint_count(seconds, opening):
    desk = locked_out()
    assert desk.unlock(seconds, opening) is None
    desk.send(events.LockFailed())  # as the locker judges any lock that opens so soon
    assert (desk.type("guest", SOON), desk.watch.has_grace) == (None, False)


def test_a_locker_that_exits_at_a_touch_is_started_again():
    desk = locked_out()
    desk.wait(3)
    desk.machine.handle(events.LockerExited(), desk.now)
    assert desk.send(events.ReaderRestarted("touch")) is LockReason.NO_PASSWORD
    desk.send(events.LockerExited())  # too soon to be this lock's
    assert desk.type("guest", SOON) is LockReason.NOT_RECOGNISED


def test_the_end_of_a_second_lock_leaves_a_check_waiting_for_its_reply():
    watch = Watch(COMPARE)
    watch.handle(Typed("stranger", MODEL), 0)
    watch.handle(events.LockFinished(), 1)
    assert watch.handle(Replied(Reply.REJECT), 2) == [LockScreen(LockReason.NOT_RECOGNISED)]


# Forgetting.


@pytest.mark.parametrize(
    "lock", [events.ScreenLocked(), events.Suspended(), events.SessionChanged(), events.LoggedOut(), events.LockTried()]
)
def test_nothing_that_was_typed_outlasts_a_lock(lock):
    desk = trusting()
    watch = desk.machine
    refusal = events.SampleRefused(Purpose.VERDICT, traits("guest"))
    for event in (refusal, Typed("guest", MODEL), Typed("guest", MODEL)):  # One is asked, and the other waits.
        watch.handle(event, desk.now)
    typing = {id(each) for each in ("guest", embed("guest"), traits("guest"))}
    assert typing <= reachable_from(watch)
    for event in (lock, refusal):
        watch.handle(event, desk.now)
    assert not typing & reachable_from(watch)


def reachable_from(root):
    found = {id(MODEL)}
    pending = [root]
    while pending:
        each = pending.pop()
        if id(each) not in found and not callable(each):
            found.add(id(each))
            pending += gc.get_referents(each)
    return found


@pytest.mark.parametrize("across_a_pause, actions", [(False, [LockScreen(LockReason.NOBODY_KNOWN)]), (True, [])])
def test_offline_the_password_is_asked_for_again_if_its_giver_left_without_typing(across_a_pause, actions):
    desk = Desk()
    desk.type("owner", 5)
    desk.unlock()
    desk.send(events.WentIdle())
    desk.machine.handle(Typed("owner", MODEL, across_a_pause), desk.now)
    assert desk.machine.handle(Replied(Reply.NONE), desk.now) == actions


def test_the_readers_word_that_the_screen_is_still_open_does_not_spoil_the_coming_password():
    desk = locked_out()
    desk.send(events.ScreenUnlocked())
    desk.unlock()
    assert desk.type("guest", SOON) is None


@pytest.mark.parametrize(
    "end",
    [
        lambda desk: desk.send(events.LoggedOut()),
        lambda desk: desk.send(events.Enrolled()),
        lambda desk: desk.type("stranger", SOON),
        lambda desk: desk.wait(desk.machine.deadline() - desk.now),
    ],
    ids=["logout", "enrolment", "lock", "deadline"],
)
def test_what_ends_trust(end):
    desk = trusting()
    end(desk)
    assert desk.type("guest", SOON) is LockReason.NOT_RECOGNISED


def test_training_waits_half_an_hour_for_its_first_block_and_a_week_for_the_rest():
    desk = Desk()
    desk.machine.handle(events.LearnRequested(), desk.now)
    assert (desk.watch.awaits_restart, desk.watch.can_compare) == (True, True)
    assert desk.machine.deadline() == pytest.approx(desk.now + FIRST_BLOCK_SECONDS, abs=0.01)
    desk.wait(FIRST_BLOCK_SECONDS + 1)
    assert desk.watch.training_blocks_left is None

    desk = trusting()
    desk.send(events.LearnRequested())
    assert desk.machine.deadline() == pytest.approx(desk.now + TRAINING_SECONDS, abs=0.01)
    desk.type("guest", TRAINING_BLOCKS - 1)
    assert desk.watch.training_blocks_left is None
    assert desk.machine.deadline() == pytest.approx(desk.now + TRUST_SECONDS, abs=0.01)


def test_a_profile_is_proposed_once_at_a_time_until_it_is_stored():
    desk = backing_off(trusting())
    desk.type("guest", TRAINING_BLOCKS)
    watch = desk.machine
    proposal = [ProposeProfile(traits("guest"))]
    assert watch.handle(events.LearnRequested(), desk.now) == proposal
    assert watch.handle(Typed("guest", MODEL), desk.now) == [AskStanding()]
    watch.handle(Replied(Reply.IN_GOOD_STANDING), desk.now)
    watch.handle(events.ProposalFinished(stored=False), desk.now)
    assert watch.handle(Typed("guest", MODEL), desk.now) == proposal
    assert watch.deadline() == desk.now  # for that block's check
    [question] = watch.handle(events.ProposalFinished(stored=True), desk.now)
    assert type(question) is AskCarrier


# The baseline.


def test_another_model_starts_the_references_afresh():
    desk = Desk()
    desk.type("owner", 5)
    desk.carrier = "down"
    assert desk.type("stranger", SOON, OTHER_MODEL) is None
    assert not desk.watch.can_compare


@pytest.mark.parametrize("between", [events.LoggedOut(), Reply.REJECT, Reply.REVOKED])
def test_only_accepts_in_a_row_make_somebody_known(between):
    desk = Desk(OBSERVE if between is Reply.REJECT else COMPARE)
    desk.type("owner", 3)
    if isinstance(between, Reply):
        desk.carrier = between
        desk.type("owner")
    else:
        desk.send(between)
    desk.carrier = Reply.ACCEPT
    desk.type("owner", 3)
    assert not desk.watch.can_compare
    desk.type("owner")
    assert desk.watch.can_compare


def test_whoever_enrols_is_known_and_earlier_replies_no_longer_count():
    desk = Desk(OBSERVE)
    desk.carrier = "revoked"
    desk.type("owner")
    desk.send(events.Enrolled())
    assert (desk.watch.can_compare, desk.watch.last_reply) == (True, None)


def test_the_password_makes_the_next_typist_the_baseline_and_only_that_one():
    desk = Desk()
    desk.type("owner", 5)
    desk.carrier = "down"
    desk.unlock()
    assert desk.type("guest", 5) is None
    assert desk.type("owner", SOON) is LockReason.DIFFERENT


@pytest.mark.parametrize("lock", [False, True])
def test_the_password_and_a_lock_each_clear_the_doubt(lock):
    desk = Desk(COMPARE if lock else OBSERVE)
    desk.type("owner", 20)
    desk.carrier = "down"
    desk.type("stranger", SOON)
    desk.reload(COMPARE)
    if not lock:
        desk.unlock()
    assert desk.type(("owner", 61)) is None


@pytest.mark.parametrize("failed, then", [(False, None), (True, LockReason.NOBODY_KNOWN)])
def test_a_lock_to_learn_who_is_here_counts_without_word_of_its_unlock_unless_it_failed(failed, then):
    desk = Desk()
    desk.carrier = Reply.BUDGET_SPENT
    assert desk.type("owner") is LockReason.NOBODY_KNOWN
    if failed:
        desk.send(events.LockFailed())
    assert desk.type("owner", SOON) is then


def test_each_stranger_raises_one_alarm_of_his_own():
    desk = Desk(OBSERVE)
    desk.carrier = "down"
    for who in ("owner", "stranger", "owner", "stranger"):
        desk.type(who, 5)
    assert desk.alarms == [LockReason.DIFFERENT] * 2


def test_the_accepted_blocks_themselves_become_the_baseline_on_another_keyboard():
    desk = Desk()
    desk.carrier = Reply.ACCEPT
    desk.type("owner", 10)
    desk.type("guest", 4)
    desk.carrier = "down"
    assert desk.type("stranger", SOON) is LockReason.DIFFERENT


def test_a_reference_follows_only_its_latest_blocks():
    reference = Reference(MODEL)
    for who in ["owner"] * 2 * REFERENCE_BLOCKS + ["guest"] * REFERENCE_BLOCKS:
        reference.add(embed(who))
    assert len(reference) == REFERENCE_BLOCKS
    assert reference.shortfall(traits("guest")) == pytest.approx(MODEL.alike_at_least - 128, abs=1)


def test_the_block_in_which_a_stranger_takes_over_does_not_join_the_reference():
    reference = Reference(MODEL)
    for who in ["owner"] * 8 + [("owner", 70), "stranger", "owner", "owner"]:
        reference.observe(traits(who), embed(who))
    assert len(reference) == 9
    assert reference.shortfall(traits("owner")) == pytest.approx(MODEL.alike_at_least - 128, abs=1)


# The queue of checks.


def test_checks_take_turns_and_a_lock_holds_them_until_it_is_finished():
    watch = Watch(COMPARE)
    assert len(watch.handle(Typed("stranger", MODEL), 0)) == 1
    assert watch.handle(Typed("stranger", MODEL), 1) == []
    assert watch.handle(Replied(Reply.REJECT), 2) == [LockScreen(LockReason.NOT_RECOGNISED)]
    assert (watch.snapshot().blocks, watch.snapshot().checks, watch.snapshot().rejects) == ([], 0, 1)
    watch.handle(events.ReaderRestarted(), 3)
    assert watch.handle(Typed("owner", MODEL), 4) == []
    assert watch.handle(events.LockFinished(), 5) == [AskCarrier(traits("owner"), True, False)]
    assert watch.snapshot().checks == 1


def test_a_check_that_has_waited_long_gives_way_to_a_newer_one():
    watch = Watch(COMPARE)
    for now, who in enumerate(["first", "second", "third"]):
        watch.handle(Typed(who, MODEL), now)
    assert watch.handle(Replied(Reply.ACCEPT), 40) == [AskCarrier(traits("third"), True, False)]


@pytest.mark.parametrize("last, actions", [("owner", []), ("stranger", [LockScreen(LockReason.DIFFERENT)])])
def test_checks_behind_a_carrier_that_hangs_are_decided_with_the_first(last, actions):
    watch = Watch(COMPARE)
    for who in ["owner", "owner", last, last]:
        watch.handle(Typed(who, MODEL), 0)
    outage = Outage("it hangs", since=5)
    assert watch.handle(Replied(Reply.NONE, outage), 9) == actions
    assert watch.snapshot().outage == outage


def test_a_carrier_that_wants_the_other_kind_of_sample_is_asked_again_once():
    watch = Watch(Settings("lock", "lock"))
    watch.handle(events.TermsReceived(adds_up=False), 0)
    asked = [watch.handle(Typed("owner", MODEL), 0) for _ in range(MODEL.window_blocks)]
    assert asked == [[], [], [], [AskCarrier(traits("owner"), False, False)]]
    assert watch.handle(Replied(Reply.OTHER_SAMPLE), 1) == [AskCarrier(traits("owner"), True, False)]
    assert watch.snapshot().checks == 0
    assert watch.handle(Replied(Reply.OTHER_SAMPLE), 2) == [LockScreen(LockReason.NO_ANSWER)]


def test_typing_before_the_enrolment_is_no_check():
    desk = Desk()
    desk.carrier = Reply.NOT_ENROLLED
    desk.type("owner", 2)
    assert (len(desk.questions), desk.watch.checks, desk.watch.last_reply) == (2, 0, None)


def skipping():
    """A desk that would skip the owner's next block."""
    desk = Desk()
    desk.type("owner", 42)
    assert (desk.watch.checks, desk.watch.skipped, len(desk.questions)) == (42, 9, 33)
    return desk


def test_skipping_needs_two_close_blocks_and_an_accept_since_the_last_question():
    desk = skipping()
    desk.type(("owner", 62))
    desk.type("owner")
    assert desk.watch.skipped == 9

    desk = skipping()
    desk.carrier = "down"
    desk.type(("owner", 62))
    desk.type("owner", 5)
    assert desk.watch.skipped == 9


def test_after_a_refused_verdict_the_next_block_is_checked():
    desk = skipping()
    desk.send(events.SampleRefused(Purpose.VERDICT, "sample"))
    desk.type("owner")
    assert desk.watch.skipped == 9


@pytest.mark.parametrize("change", [events.ProfilesChanged(), events.Enrolled()])
def test_what_was_refused_is_asked_again_when_the_profiles_change(change):
    desk = backing_off(Desk(OBSERVE))
    desk.send(events.SampleRefused(Purpose.WATCH, "sample"))
    assert desk.watch.already_refused(Purpose.VERDICT, "sample")
    desk.send(change)
    assert not desk.watch.already_refused(Purpose.VERDICT, "sample")
    assert next_question(desk, "guest") != AskStanding()


def test_the_backoff_runs_out_or_ends_when_somebody_else_comes():
    desk = backing_off(trusting())
    desk.questions.clear()
    desk.type("guest", 30)
    assert 20 < desk.questions.count(AskStanding()) < 30

    desk = backing_off(trusting())
    assert desk.type("stranger", 2) is LockReason.NOT_RECOGNISED


@pytest.mark.parametrize(
    "reset",
    [
        lambda desk: desk.type("owner", 20),
        lambda desk: desk.send(events.LoggedOut()),
        lambda desk: desk.reload(Settings("observe", "allow")),
    ],
    ids=["accepts", "logout", "settings"],
)
def test_what_starts_the_backoff_afresh(reset):
    desk = backing_off(Desk(OBSERVE))
    reset(desk)
    desk.carrier = Reply.REJECT
    desk.questions.clear()
    desk.type("guest", 3)
    assert [type(each) for each in desk.questions] == [AskCarrier, AskCarrier, AskStanding]
