"""Days at a desk: the agent's machine against the carrier's, without I/O."""

import hypothesis
import pytest
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from ppia.decisions.judgement import DAY, Outcome, Purpose, Tally
from ppia.rhythm.blocks import Blank
from ppia.watch import events
from ppia.watch.actions import AskCarrier, LockReason
from ppia.watch.events import Reply
from ppia.watch.machine import Watch
from ppia.watch.settings import Settings
from ppia.watch.snapshot import BlindSpot
from tests.support.watch import COMPARE, MODEL, OBSERVE, POLICY, SOON, Desk, traits

SETTINGS = st.builds(
    Settings, st.sampled_from(["lock", "lock", "observe"]), st.sampled_from(["compare", "allow", "lock"])
)


class Week(RuleBasedStateMachine):
    @initialize(settings=st.just(COMPARE) | SETTINGS)
    def enrol(self, settings):
        self.desk = Desk(settings)
        self.stranger_stayed = False  # unlocked, since the owner last gave the password
        self.owner_is_known = False

    def check_the_reason(self, why, who):
        desk = self.desk
        assert desk.settings.locks
        assert {
            LockReason.NOT_RECOGNISED: desk.last_reply is Reply.REJECT and who == "stranger",
            LockReason.DIFFERENT: desk.last_reply in (Reply.NONE, Reply.BUDGET_SPENT),
            LockReason.NOBODY_KNOWN: desk.last_reply in (Reply.NONE, Reply.BUDGET_SPENT),
            LockReason.NO_ANSWER: desk.carrier == "down" and desk.settings.when_unavailable == "lock",
            LockReason.REVOKED: desk.carrier == "revoked",
        }[why]

    @rule(blocks=st.integers(1, 8))
    def the_owner_types(self, blocks):
        if why := self.desk.type("owner", blocks):
            self.check_the_reason(why, "owner")
            assert why is not LockReason.DIFFERENT or self.stranger_stayed
            assert why is not LockReason.NOBODY_KNOWN or self.stranger_stayed or not self.owner_is_known
            self.the_owner_unlocks(10)

    @rule(blocks=st.integers(1, 2 * SOON), then_types=st.booleans())
    def a_stranger_types(self, blocks, then_types):
        blind = self.desk.watch.blind_spot(unreachable=self.desk.carrier == "down")
        if why := self.desk.type("stranger", blocks):
            self.check_the_reason(why, "stranger")
            self.the_owner_unlocks(10) if then_types else self.the_owner_unlocks_and_leaves()
        else:
            assert blind or blocks < SOON
            self.stranger_stayed = True

    @rule(seconds=st.sampled_from([10, 3600]))
    def the_owner_unlocks(self, seconds):
        self.owner_is_known = False
        self.desk.unlock(seconds)
        if why := self.desk.type("owner"):
            assert why in (LockReason.NO_ANSWER, LockReason.REVOKED)
            self.the_owner_unlocks_and_leaves()
        elif not self.desk.watch.pause_left:
            self.stranger_stayed = False
            self.owner_is_known = True
        else:
            self.the_desk_is_left(150)

    @rule()
    def the_owner_unlocks_and_leaves(self):
        self.owner_is_known = False
        self.desk.unlock()
        self.the_desk_is_left(150)

    @rule(seconds=st.sampled_from([150, 3600, DAY]))
    def the_desk_is_left(self, seconds):
        self.desk.wait(seconds)
        self.desk.send(events.WentIdle())

    @rule(state=st.sampled_from(["up", "up", "down", "down", "revoked"]))
    def the_carrier_changes(self, state):
        self.desk.carrier = state

    @rule()
    def an_older_tally_is_restored(self):
        self.desk.tally = Tally()

    @precondition(lambda self: self.desk.carrier == "up")
    @rule()
    def the_budget_is_spent(self):
        self.desk.spend_the_budget()

    @rule()
    def the_agent_restarts(self):
        self.desk.restart()
        self.owner_is_known = False

    @rule(settings=st.just(COMPARE) | SETTINGS)
    def the_config_is_reloaded(self, settings):
        self.desk.reload(settings)

    @rule()
    def the_owner_pauses(self):
        self.desk.send(events.PauseRequested(600))

    @precondition(lambda self: self.desk.watch.pause_left)
    @rule()
    def the_pause_ends(self):
        self.desk.send(events.ResumeRequested())


TestWeek = Week.TestCase
TestWeek.settings = hypothesis.settings(max_examples=400, stateful_step_count=25)


class AnyOrder(RuleBasedStateMachine):
    """Anything may follow anything, and each stranger is a new one. So nothing that he meets is of his own making."""

    @initialize(settings=st.just(COMPARE) | SETTINGS)
    def enrol(self, settings):
        self.desk = Desk(settings)
        self.strangers = 0
        self.password_was_just_given = False  # and nobody has typed or left since

    def open_the_screen(self, seconds, opening):
        while self.desk.unlock(seconds, opening):  # It is locked again, so in the end the password is given.
            opening = "password"
        self.password_was_just_given = opening == "password" or (opening == "unseen" and seconds > 1)

    @rule(seconds=st.sampled_from([1, 3, 30]), opening=st.sampled_from(["password", "touch", "unseen"]))
    def a_lock_is_opened(self, seconds, opening):
        self.open_the_screen(seconds, opening)

    @rule(event=st.sampled_from([events.Suspended(), events.SessionChanged(), events.ResumeRequested()]))
    def something_happens_without_a_password(self, event):
        self.desk.send(event)

    @rule(seconds=st.sampled_from([150, 600, DAY]))
    def a_break(self, seconds):
        self.desk.wait(seconds)
        self.desk.send(events.WentIdle())
        self.password_was_just_given = False

    @rule()
    def a_pause(self):
        self.desk.send(events.PauseRequested(600))

    @precondition(lambda self: not self.desk.watch.pause_left)
    @rule()
    def a_lesson(self):
        self.desk.send(events.LearnRequested())
        self.password_was_just_given = True

    @rule(state=st.sampled_from(["up", "down", Reply.BUDGET_SPENT]))
    def the_carrier_changes(self, state):
        self.desk.carrier = state

    @rule(who=st.sampled_from(["owner", "the owner, on another keyboard"]), blocks=st.integers(1, 12))
    def the_owner_types(self, who, blocks):
        if not self.desk.watch.pause_left:
            self.password_was_just_given = False
        if self.desk.type(who, blocks):
            self.open_the_screen(10, "password")

    @rule(then=st.sampled_from(["password", "touch"]))
    def a_stranger_types(self, then):
        self.strangers += 1
        blind = self.desk.watch.blind_spot(unreachable=self.desk.carrier == "down")
        if self.desk.type(f"stranger {self.strangers}", SOON):
            self.open_the_screen(3, then)
            assert self.password_was_just_given
        else:
            assert blind or self.password_was_just_given
            self.password_was_just_given &= blind is BlindSpot.PAUSED


TestAnyOrder = AnyOrder.TestCase
TestAnyOrder.settings = hypothesis.settings(max_examples=200, stateful_step_count=25)


def test_a_day_on_a_strange_keyboard_is_one_lock_and_a_stranger_is_still_locked_out():
    desk = Desk()
    assert desk.type("the owner, on another keyboard", SOON) is LockReason.NOT_RECOGNISED
    desk.unlock()
    for _ in range(8):
        desk.unlock(1800)
        assert desk.type("the owner, on another keyboard", 120) is None
    assert desk.tally.watch_failures.total(desk.now) <= 5
    assert desk.watch.is_overruling
    assert desk.type("stranger", SOON) is LockReason.NOT_RECOGNISED


def test_a_working_day_of_refused_sudos_ends_in_no_lock_out_and_no_locked_screen():
    desk, enough = Desk(), POLICY.rule.thresholds["rhythm"]
    for window in range(54):
        assert (desk.type("owner"), desk.last_reply) == (None, Reply.ACCEPT)
        # The owner just misses eight times in a row, and sudo asks again with each try at the password.
        passes = window % 18 >= 8
        outcomes = [desk.sudo(window, enough if passes else enough - 1) for _ in range(3)]
        assert outcomes == ([Outcome.ACCEPT] * 3 if passes else [Outcome.REJECT, None, None])


def test_trust_ends_with_the_day_unless_the_owner_has_the_keyboard_learnt():
    for learns in (False, True):
        desk = Desk()
        desk.type("the owner, on another keyboard", SOON)
        desk.unlock()
        desk.type("the owner, on another keyboard", 5)
        if learns:
            desk.send(events.LearnRequested())
            assert desk.watch.training_blocks_left == 5
        desk.type("the owner, on another keyboard", 20)
        desk.unlock(DAY)
        assert desk.type("the owner, on another keyboard", 30) is (None if learns else LockReason.NOT_RECOGNISED)


def test_a_stranger_is_no_part_of_the_training():
    desk = Desk(OBSERVE)
    desk.send(events.LearnRequested())
    desk.type("owner", 5)
    desk.type("stranger", 30)
    assert (desk.watch.training_blocks_left, len(desk.profiles)) == (5, 1)


@pytest.mark.parametrize("seconds, trusted", [(1, False), (10, True)])
def test_a_lock_that_opens_at_once_earns_no_trust(seconds, trusted):
    desk = Desk()
    desk.type("stranger", SOON)
    desk.unlock(seconds)
    assert (desk.type("stranger", SOON) is None) == trusted


def test_observing_spends_little_of_the_budget_and_locking_begins_at_once():
    desk = Desk(OBSERVE)
    assert desk.type("stranger", 1000) is None
    assert desk.tally.watch_failures.total(desk.now) <= 5
    assert desk.alarms[0] is LockReason.NOT_RECOGNISED
    desk.reload(COMPARE)
    assert desk.type("stranger", SOON)


@pytest.mark.parametrize("setting", ["allow", "lock", "compare"])
def test_a_spent_budget_locks_a_stranger_and_not_the_owner_under_every_setting(setting):
    desk = Desk(Settings("lock", setting))
    desk.type("owner", 5)
    desk.spend_the_budget()
    assert (desk.type("owner", 10), desk.type("stranger", SOON)) == (None, LockReason.DIFFERENT)
    desk.unlock()
    assert desk.type("owner", 10) is None
    desk.restart()
    assert desk.type("stranger") is LockReason.NOBODY_KNOWN


def test_allowing_during_an_outage_still_raises_one_alarm():
    desk = Desk(Settings("lock", "allow"))
    desk.type("owner", 5)
    desk.carrier = "down"
    assert (desk.type("stranger", 20), desk.alarms) == (None, [LockReason.DIFFERENT])
    assert desk.watch.blind_spot() is BlindSpot.ALLOWED_OFFLINE


def test_a_revoked_device_goes_on_locking_unless_it_is_learning_for_a_new_enrolment():
    desk = Desk()
    desk.carrier = "revoked"
    for _ in range(10):
        assert desk.type("owner") is LockReason.REVOKED
        desk.unlock()
    desk.send(events.Enrolling(active=True))
    assert (desk.type("owner", 30), desk.type("stranger", SOON)) == (None, LockReason.DIFFERENT)


def test_familiar_typing_is_asked_about_less_but_at_once_after_a_break_or_a_refused_verdict():
    desk = Desk()
    desk.type("owner", 42)
    assert desk.watch.skipped == 9
    for interruption in (events.WentIdle(), events.SessionChanged(), events.SampleRefused(Purpose.VERDICT, {})):
        desk.send(interruption)
        desk.type("owner")
        assert desk.watch.skipped == 9
    assert desk.type("stranger", 2) is LockReason.NOT_RECOGNISED


def test_recent_typing_goes_with_the_session():
    desk = Desk()
    desk.type("owner", 5)
    desk.send(events.LoggedOut())
    assert desk.watch.blind_spot(unreachable=True) is BlindSpot.NOTHING_TO_COMPARE


@pytest.mark.parametrize(
    "spoil",
    [
        lambda desk: desk.wait(601),
        lambda desk: desk.type(Blank("not-text"), 2),
        lambda desk: [desk.type(each) for each in [Blank("not-text"), Blank("not-text"), "owner"] * 2],
        lambda desk: desk.send(events.PauseRequested(60)),
        lambda desk: desk.send(events.WentIdle()),
    ],
)
def test_typing_vouches_only_while_it_is_fresh_and_not_pushed_out(spoil):
    desk = Desk(Settings("lock", fresh_for=600))
    desk.type("owner", 7)
    desk.type(Blank("machine-timing"))
    assert desk.watch.evidence(MODEL)
    spoil(desk)
    assert not desk.watch.evidence(MODEL)


def test_keys_that_cannot_be_judged_are_a_blind_spot_until_text_comes():
    desk = Desk()
    assert (desk.type(Blank("not-text"), 3), desk.watch.blind_spot()) == (None, BlindSpot.UNJUDGED)
    assert (desk.type("owner"), desk.watch.blind_spot()) == (None, None)


def test_blocks_that_were_on_their_way_at_a_lock_are_dropped():
    watch = Watch(COMPARE)
    typing = [events.Typed("stranger", MODEL), events.ReaderRestarted(), events.Typed("owner", MODEL)]
    for event in (events.TypingDiscarded(), *typing):
        watch.handle(event, 0)
    assert watch.snapshot().blocks == ["owner"]


def test_a_stranger_who_comes_after_the_owner_unlocked_and_left_is_not_taken_for_them():
    for carrier, why in [("up", LockReason.NOT_RECOGNISED), ("down", LockReason.NOBODY_KNOWN)]:
        desk = Desk()
        desk.type("owner", 5)
        desk.type("stranger", SOON)
        desk.unlock()
        desk.send(events.WentIdle())
        desk.carrier = carrier
        assert desk.type("stranger", SOON) is why


def test_a_refused_typist_is_not_the_one_to_compare_with_once_the_budget_is_spent():
    desk = Desk(OBSERVE)
    desk.unlock()
    desk.type("stranger", 5)
    desk.spend_the_budget()
    desk.reload(COMPARE)
    assert desk.type("stranger") is LockReason.NOBODY_KNOWN


def test_a_block_that_began_before_a_pause_is_judged_but_does_not_vouch():
    watch = Watch(COMPARE)
    [question] = watch.handle(events.Typed("owner", MODEL, across_a_pause=True), 0)
    assert (watch.snapshot().blocks, type(question)) == ([], AskCarrier)


@pytest.mark.parametrize(
    "change", [events.SessionChanged(), events.Suspended(), events.ScreenLocked(), events.LoggedOut()]
)
def test_an_answer_from_an_earlier_session_locks_nothing(change):
    watch = Watch(COMPARE)
    watch.handle(events.Typed("stranger", MODEL), 0)
    watch.handle(change, 1)
    assert watch.snapshot().blocks == []
    assert watch.handle(events.Replied(Reply.REJECT), 2) == []


@pytest.mark.parametrize("accepts, why", [(3, LockReason.DIFFERENT), (4, None)])
def test_other_typing_becomes_the_one_to_compare_with_only_after_several_accepts(accepts, why):
    desk = Desk()
    desk.profiles.append(traits("the owner, on another keyboard"))
    desk.type("owner", 10)
    desk.type("the owner, on another keyboard", accepts)
    desk.carrier = "down"
    assert desk.type("the owner, on another keyboard", SOON) is why


def test_a_stranger_who_typed_first_and_was_locked_out_is_not_compared_with_afterwards():
    desk = Desk()
    desk.type("stranger", SOON)
    desk.unlock()
    desk.send(events.WentIdle())
    desk.carrier = "down"
    assert desk.type("owner", 10) is None
