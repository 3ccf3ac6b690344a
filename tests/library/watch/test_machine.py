"""The agent's machine against the carrier's, without I/O. A block here is only the name of whoever typed it."""

import functools
import random
from types import SimpleNamespace

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from ppia.decisions.judgement import DAY, Budgets, Outcome, Purpose, Tally, after_password, judge
from ppia.decisions.watch import Alarm, Answer, Ask, BlindSpot, Conduct, Lock, Probe, Propose, Watch, Why
from ppia.features.policy_file import load_policy
from ppia.rhythm import PRESET
from ppia.rhythm.blocks import Blank
from ppia.rhythm.model import traits_at

POLICY = load_policy(PRESET)
COMPARE = Conduct(when_unavailable="compare")
SOON = 3  # blocks


@functools.cache
def place(who):
    rng = random.Random(who)
    return [rng.gauss(0, 1) for _ in range(256)]


@functools.cache
def traits(who):
    return traits_at(place(who))


MODEL = SimpleNamespace(
    digest="invented",
    window_blocks=4,
    history_blocks=7,
    alike_at_least=60,
    alike_doubt=20,
    place=place,
    **dict.fromkeys(("latest", "traits", "profile"), lambda blocks: traits(blocks[-1])),
)


class Desk:
    """`carrier` is "up", "down" or "revoked". One restored from before the enrolment gives no answer either."""

    def __init__(self, conduct=COMPARE):
        self.conduct, self.carrier, self.tally, self.now = conduct, "up", Tally(), 1000.0
        self.profiles, self.alarms = [traits("owner")], []
        self.restart()

    def restart(self):
        self.watch = Watch(self.conduct)
        self.wait(0)

    def reload(self, conduct):
        self.conduct = conduct
        self.watch.set_conduct(conduct)

    def wait(self, seconds):
        self.now += seconds
        self.watch.advance(self.now)

    def unlock(self, seconds=10):
        self.watch.screen_locked()
        self.wait(seconds)
        self.watch.screen_opened()
        self.watch.reader_restarted()

    def spend_the_budget(self):
        while not self.tally.watch_strikes.locked_for(self.now) > DAY / 2:
            self.wait(self.tally.watch_strikes.locked_for(self.now))
            self.answer(Ask(traits("another stranger"), True, False))
            self.answer(Ask(traits("owner"), True, False))

    def answer(self, question):
        if self.carrier != "up":
            return Answer.REVOKED if self.carrier == "revoked" else Answer.NONE
        if isinstance(question, Probe):
            return Answer.IN_GOOD_STANDING
        tally = after_password(self.tally, self.now) if question.after_password else self.tally
        scores = [{"rhythm": len(set(each[:128]) & set(question.traits[:128]))} for each in self.profiles]
        self.tally, outcome, _ = judge(tally, Purpose.WATCH, scores, POLICY, Budgets(), self.now)
        return Answer.BUDGET_SPENT if outcome is Outcome.LOCKED else Answer[outcome.name]

    def sudo(self, sample, score):
        """The carrier's outcome, or None if the agent did not ask."""
        if self.watch.already_refused(Purpose.VERDICT, sample):
            return None
        self.tally, outcome, _ = judge(self.tally, Purpose.VERDICT, [{"rhythm": score}], POLICY, Budgets(), self.now)
        if outcome is Outcome.REJECT:
            self.watch.note_refusal(Purpose.VERDICT, sample)
        return outcome

    def type(self, who, blocks=1):
        """Returns why the screen was locked, if it was. It then stays locked."""
        for _ in range(blocks):
            self.wait(15)
            self.watch.typed(who, MODEL)
            while (action := self.watch.next_action()) is not None:
                match action:
                    case Lock(why):
                        self.watch.locking(why)
                        return why
                    case Alarm(why):
                        self.alarms.append(why)
                    case Propose(proposed):
                        self.profiles.append(proposed)
                        self.watch.proposed(stored=True)
                    case _:
                        self.last_answer = self.answer(action)
                        self.watch.answered(self.last_answer)
        return None


CONDUCTS = st.builds(Conduct, st.sampled_from([True, True, False]), st.sampled_from(["compare", "allow", "lock"]))


class Week(RuleBasedStateMachine):
    @initialize(conduct=st.just(COMPARE) | CONDUCTS)
    def enrol(self, conduct):
        self.desk = Desk(conduct)
        self.stranger_stayed = False  # unlocked, since the owner last gave the password
        self.owner_is_known = False

    def check_the_reason(self, why, who):
        desk = self.desk
        assert desk.conduct.locks
        assert {
            Why.NOT_RECOGNISED: desk.last_answer is Answer.REJECT and who == "stranger",
            Why.DIFFERENT: desk.last_answer in (Answer.NONE, Answer.BUDGET_SPENT),
            Why.NOBODY_KNOWN: desk.last_answer is Answer.BUDGET_SPENT,
            Why.NO_ANSWER: desk.carrier == "down" and desk.conduct.when_unavailable == "lock",
            Why.REVOKED: desk.carrier == "revoked",
        }[why]

    @rule(blocks=st.integers(1, 8))
    def the_owner_types(self, blocks):
        if why := self.desk.type("owner", blocks):
            self.check_the_reason(why, "owner")
            assert why is not Why.DIFFERENT or self.stranger_stayed
            assert why is not Why.NOBODY_KNOWN or self.stranger_stayed or not self.owner_is_known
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
        self.desk.unlock(seconds)
        if why := self.desk.type("owner"):
            assert why in (Why.NO_ANSWER, Why.REVOKED)
            self.the_owner_unlocks_and_leaves()
        elif not self.desk.watch.pause_left:
            self.stranger_stayed, self.owner_is_known = False, True
        else:
            self.the_desk_is_left(150)

    @rule()
    def the_owner_unlocks_and_leaves(self):
        self.desk.unlock()
        self.the_desk_is_left(150)

    @rule(seconds=st.sampled_from([150, 3600, DAY]))
    def the_desk_is_left(self, seconds):
        self.desk.wait(seconds)
        self.desk.watch.went_quiet()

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

    @rule(conduct=st.just(COMPARE) | CONDUCTS)
    def the_config_is_reloaded(self, conduct):
        self.desk.reload(conduct)

    @rule()
    def the_owner_pauses(self):
        self.desk.watch.pause(600)

    @precondition(lambda self: self.desk.watch.pause_left)
    @rule()
    def the_pause_ends(self):
        self.desk.watch.resume()
        self.desk.watch.reader_restarted()


TestWeek = Week.TestCase
TestWeek.settings = settings(max_examples=400, stateful_step_count=25)


def test_a_day_on_a_strange_keyboard_is_one_lock_and_a_stranger_is_still_locked_out():
    desk = Desk()
    assert desk.type("the owner, on another keyboard", SOON) is Why.NOT_RECOGNISED
    desk.unlock()
    for _ in range(8):
        assert desk.type("the owner, on another keyboard", 120) is None
        desk.unlock(1800)
    assert desk.tally.watch_failures.total(desk.now) <= 5
    assert desk.watch.is_overruling
    assert desk.type("stranger", SOON) is Why.NOT_RECOGNISED


def test_a_working_day_of_refused_sudos_ends_in_no_lock_out_and_no_locked_screen():
    desk, enough = Desk(), POLICY.rule.thresholds["rhythm"]
    for window in range(54):
        assert (desk.type("owner"), desk.last_answer) == (None, Answer.ACCEPT)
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
            desk.watch.learn()
            assert desk.watch.lesson_blocks_left == 5
        desk.type("the owner, on another keyboard", 20)
        desk.unlock(DAY)
        assert desk.type("the owner, on another keyboard", 30) is (None if learns else Why.NOT_RECOGNISED)


def test_a_stranger_is_no_part_of_a_lesson():
    desk = Desk(Conduct(locks=False))
    desk.watch.learn()
    desk.watch.reader_restarted()
    desk.type("owner", 5)
    desk.type("stranger", 30)
    assert (desk.watch.lesson_blocks_left, len(desk.profiles)) == (5, 1)


@pytest.mark.parametrize("seconds, trusted", [(1, False), (10, True)])
def test_a_lock_that_opens_at_once_earns_no_trust(seconds, trusted):
    desk = Desk()
    desk.type("stranger", SOON)
    desk.unlock(seconds)
    assert (desk.type("stranger", SOON) is None) == trusted


def test_observing_spends_little_of_the_budget_and_locking_begins_at_once():
    desk = Desk(Conduct(locks=False))
    assert desk.type("stranger", 1000) is None
    assert desk.tally.watch_failures.total(desk.now) <= 5
    assert desk.alarms[0] is Why.NOT_RECOGNISED
    desk.reload(Conduct())
    assert desk.type("stranger", SOON)


@pytest.mark.parametrize("setting", ["allow", "lock", "compare"])
def test_a_spent_budget_locks_a_stranger_and_not_the_owner_under_every_setting(setting):
    desk = Desk(Conduct(when_unavailable=setting))
    desk.type("owner", 5)
    desk.spend_the_budget()
    assert (desk.type("owner", 10), desk.type("stranger", SOON)) == (None, Why.DIFFERENT)
    desk.unlock()
    assert desk.type("owner", 10) is None
    desk.restart()
    assert desk.type("stranger") is Why.NOBODY_KNOWN


def test_allowing_during_an_outage_still_raises_one_alarm():
    desk = Desk(Conduct(when_unavailable="allow"))
    desk.type("owner", 5)
    desk.carrier = "down"
    assert (desk.type("stranger", 20), desk.alarms) == (None, [Why.DIFFERENT])
    assert desk.watch.blind_spot() is BlindSpot.ALLOWED_OFFLINE


def test_a_revoked_device_goes_on_locking_unless_it_is_learning_for_a_new_enrolment():
    desk = Desk()
    desk.carrier = "revoked"
    for _ in range(10):
        assert desk.type("owner") is Why.REVOKED
        desk.unlock()
    desk.watch.enrolling = True
    assert (desk.type("owner", 30), desk.type("stranger", SOON)) == (None, Why.DIFFERENT)


def test_plain_typing_is_asked_about_less_but_at_once_after_a_break_or_a_refused_verdict():
    desk = Desk()
    desk.type("owner", 42)
    assert desk.watch.unasked == 9
    for interruption in (desk.watch.went_quiet, desk.unlock, lambda: desk.watch.note_refusal(Purpose.VERDICT, {})):
        interruption()
        desk.type("owner")
        assert desk.watch.unasked == 9
    assert desk.type("stranger") is Why.NOT_RECOGNISED


def test_recent_typing_goes_with_the_session():
    desk = Desk()
    desk.type("owner", 5)
    desk.watch.logged_out()
    assert desk.watch.blind_spot(unreachable=True) is BlindSpot.NOTHING_TO_COMPARE


@pytest.mark.parametrize(
    "spoil",
    [
        lambda desk: desk.wait(601),
        lambda desk: desk.type(Blank("not-text"), 2),
        lambda desk: [desk.type(each) for each in [Blank("not-text"), Blank("not-text"), "owner"] * 2],
        lambda desk: desk.watch.pause(60),
        lambda desk: desk.watch.went_quiet(),
    ],
)
def test_typing_vouches_only_while_it_is_fresh_and_not_pushed_out(spoil):
    desk = Desk()
    desk.watch.fresh = 600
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
    watch = Watch(Conduct())
    watch.start_afresh()
    watch.typed("stranger", MODEL)
    watch.reader_restarted()
    watch.typed("owner", MODEL)
    assert watch.window.blocks() == ["owner"]


def test_a_stranger_who_comes_after_the_owner_unlocked_and_left_is_not_taken_for_them():
    for carrier, why in [("up", Why.NOT_RECOGNISED), ("down", Why.DIFFERENT)]:
        desk = Desk()
        desk.type("owner", 5)
        desk.type("stranger", SOON)
        desk.unlock()
        desk.watch.went_quiet()
        desk.carrier = carrier
        assert desk.type("stranger", SOON) is why


def test_a_refused_typist_is_not_the_one_to_compare_with_once_the_budget_is_spent():
    desk = Desk(Conduct(locks=False))
    desk.unlock()
    desk.type("stranger", 5)
    desk.spend_the_budget()
    desk.reload(COMPARE)
    assert desk.type("stranger") is Why.NOBODY_KNOWN


def test_a_block_that_began_before_a_pause_is_judged_but_does_not_vouch():
    watch = Watch(Conduct())
    watch.typed("owner", MODEL, across_a_pause=True)
    assert (watch.window.blocks(), type(watch.next_action())) == ([], Ask)


def test_an_answer_from_an_earlier_sitting_locks_nothing():
    watch = Watch(Conduct())
    watch.typed("stranger", MODEL)
    watch.next_action()
    watch.session_changed()
    watch.answered(Answer.REJECT)
    assert watch.next_action() is None


@pytest.mark.parametrize("accepts, why", [(3, Why.DIFFERENT), (4, None)])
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
    desk.watch.went_quiet()
    desk.carrier = "down"
    assert desk.type("owner", 10) is None
