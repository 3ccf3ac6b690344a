"""The carrier's machine, on a clock of the test's own."""

import random
from collections import Counter
from pathlib import Path

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ppia.decisions.judgement import (
    AWAY_SECONDS,
    DAY,
    UNJUDGED_RECORDS_PER_HOUR,
    Attempted,
    DailyCount,
    LockoutBegan,
    Purpose,
    Tally,
    after_password,
    best_scores,
    judge,
)
from ppia.errors import ProtocolError
from ppia_carrier.config import parse_config
from tests.support.policies import BAD, GOOD, NEAR, UNWATCHED, WATCHED, policy_with


class Laptop:
    def enrol(self, policy=WATCHED, **lockout):
        settings = {"address": "localhost:1", "listen": "localhost:1", "lockout": lockout}
        self.policy, self.budgets = policy, parse_config(settings, Path("carrier.toml")).lockout
        self.tally, self.now, self.records = Tally(), 1e9, []
        return self

    def decide(self, score, purpose=Purpose.VERDICT):
        scores = score if isinstance(score, Exception) else [{"rhythm": score}]
        judged = judge(self.tally, purpose, scores, self.policy, self.budgets, self.now)
        self.tally = msgspec.json.decode(msgspec.json.encode(judged.tally), type=Tally)  # as the store keeps it
        self.records += [event for event in judged.events if isinstance(event, Attempted)]
        return judged

    def verdicts(self, *scores):
        return [self.decide(score).outcome for score in scores]

    def watch(self, *scores):
        return [self.decide(score, Purpose.WATCH).outcome for score in scores]


@pytest.fixture
def laptop():
    return Laptop()


_ATTEMPTS = st.tuples(
    st.sampled_from([Purpose.WATCH, Purpose.VERDICT]),
    st.sampled_from([GOOD, NEAR, BAD, BAD]),
    st.sampled_from([0, 70, 9000]),
)


@given(st.lists(_ATTEMPTS, min_size=60, max_size=200))
def test_no_sequence_wins_more_guesses_than_the_budgets_or_an_accept_that_the_scores_do_not_earn(attempts):
    laptop, guesses = Laptop().enrol(per_day=4, watch_per_day=5, near_misses_per_day=6), []
    for purpose, score, wait in attempts:
        laptop.now += wait
        judged = laptop.decide(score, purpose)
        passes = score >= (NEAR if purpose is Purpose.WATCH else GOOD)
        assert judged.outcome in ("accept" if passes else "reject", "locked", "unscored")
        if judged.outcome == "reject":
            guesses.append((laptop.now, "near" if score == NEAR else purpose))
            today = Counter(kind for at, kind in guesses if at > laptop.now - DAY)
            assert today <= Counter(verdict=4, watch=5, near=6)
        if any(isinstance(event, LockoutBegan) for event in judged.events):
            assert laptop.decide(GOOD, purpose).outcome == "locked"


def test_the_most_patient_thief_gets_exactly_the_documented_guesses(laptop):
    """He knows a passing sample, uses both audiences, and never lets five failures stand in a row."""
    laptop.enrol()
    for _ in range(2):
        near = laptop.verdicts(*[NEAR] * 49)
        outright = laptop.verdicts(*[BAD, BAD, BAD, BAD, GOOD] * 6)
        watch = laptop.watch(*[BAD, BAD, BAD, BAD, GOOD] * 6)
        assert [each.count("reject") for each in (near, outright, watch)] == [49, 15, 20]
        laptop.now += DAY - 1
        assert laptop.verdicts(GOOD) + laptop.watch(GOOD) == ["locked", "locked"]
        laptop.now += 1


def test_a_thief_without_a_passing_sample_gets_fifteen_guesses_in_every_day(laptop):
    laptop.enrol(UNWATCHED)
    start, guesses = laptop.now, []
    while laptop.now < start + 4 * DAY:
        if laptop.decide(BAD).outcome == "locked":
            laptop.now += laptop.tally.strikes.locked_for(laptop.now)
        else:
            guesses.append(laptop.now - start)
    assert max(sum(first <= each < first + DAY for each in guesses) for first in guesses) == 15


def test_without_watch_thresholds_the_watch_is_an_audience_like_any_other(laptop):
    laptop.enrol(UNWATCHED)
    assert laptop.verdicts(NEAR, NEAR, NEAR) + laptop.watch(NEAR, NEAR, GOOD) == ["reject"] * 5 + ["locked"]


def test_verdicts_cannot_blind_the_watch_nor_the_watch_lock_verdicts_out(laptop):
    laptop.enrol()
    assert laptop.verdicts(*[BAD] * 5, GOOD)[-1] == "locked"
    assert laptop.watch(NEAR, BAD) == ["accept", "reject"]
    laptop.now += 60
    assert laptop.watch(*[BAD] * 4, GOOD)[-1] == "locked"
    assert laptop.verdicts(GOOD) == ["accept"]
    assert laptop.watch(GOOD) == ["locked"]


def test_neither_a_watch_accept_nor_a_near_miss_clears_the_verdicts_strikes(laptop):
    laptop.enrol()
    laptop.verdicts(BAD, BAD, BAD, BAD)
    assert laptop.watch(GOOD) + laptop.verdicts(NEAR, BAD, GOOD) == ["accept", "reject", "reject", "locked"]


def test_past_the_allowance_a_verdict_tells_nothing_until_it_refills(laptop):
    laptop.enrol()
    assert laptop.verdicts(*[NEAR] * 50) == ["reject"] * 50
    assert laptop.records[-1].near_miss
    assert set(laptop.verdicts(GOOD, NEAR, *[BAD] * 6, ProtocolError("a bad proof"))) == {"unscored"}
    assert {record.scores for record in laptop.records[50:]} == {None}
    assert laptop.watch(NEAR, BAD) == ["accept", "reject"]
    laptop.now += DAY
    assert laptop.verdicts(GOOD) == ["accept"]


def test_an_invented_owners_working_days_meet_no_lock_out(laptop):
    """Each day has 300 watch checks with 6 rejects, and 100 verdicts of which 30 are refused, ten of them in a row."""
    laptop.enrol()
    chance, outcomes = random.Random(1), Counter()
    for _ in range(2):
        events = [(laptop.watch, GOOD)] * 294 + [(laptop.watch, BAD)] * 6
        events += [(laptop.verdicts, GOOD)] * 70 + [(laptop.verdicts, NEAR)] * 20 + [(laptop.verdicts, *[NEAR] * 10)]
        chance.shuffle(events)
        for ask, *scores in events:
            laptop.now += 70
            outcomes.update(ask(*scores))
        laptop.now += DAY - 70 * len(events) + 3600 * 8
    assert outcomes == {"accept": 2 * 364, "reject": 2 * 36}


def test_no_attempts_turns_everything_off(laptop):
    laptop.enrol(attempts=0, per_day=1, watch_per_day=1, near_misses_per_day=1)
    for ask in (laptop.verdicts, laptop.watch):
        assert ask(*[BAD] * 6, NEAR, NEAR, GOOD)[-1] == "accept"


def test_the_budgets_can_be_set(laptop):
    laptop.enrol(per_day=2, watch_per_day=3, near_misses_per_day=1)
    for _ in range(2):
        assert laptop.verdicts(BAD, GOOD, BAD, GOOD) == ["reject", "accept", "reject", "locked"]
        assert laptop.watch(BAD, BAD, BAD, GOOD) == ["reject"] * 3 + ["locked"]
        laptop.now += DAY
    assert laptop.verdicts(NEAR, GOOD) == ["reject", "unscored"]


def test_a_config_with_many_attempts_is_not_cut_short_by_a_default_budget(laptop):
    assert laptop.enrol(attempts=25).verdicts(*[BAD] * 26) == ["reject"] * 25 + ["locked"]


def test_a_strike_fades_after_a_day(laptop):
    laptop.enrol().verdicts(BAD, BAD, BAD, BAD)
    laptop.now += DAY
    assert laptop.verdicts(BAD, GOOD) == ["reject", "accept"]


def test_a_clock_that_is_set_back_neither_refills_nor_stretches_the_budgets(laptop):
    laptop.enrol(near_misses_per_day=1, watch_per_day=1)
    laptop.verdicts(NEAR), laptop.watch(BAD)
    laptop.now -= 100 * DAY
    assert laptop.verdicts(GOOD) + laptop.watch(GOOD) == ["unscored", "locked"]
    laptop.now += DAY
    assert laptop.verdicts(GOOD) + laptop.watch(GOOD) == ["accept", "accept"]


def test_a_large_count_stays_small_and_never_too_low():
    count = DailyCount()
    for number in range(1, 3000):
        count = count.plus_one(60 * number)
        assert len(count.entries) <= 64 and count.total(60 * number) >= min(number, 1440)
    assert count.total(60 * number + DAY) == 0


def test_a_locked_device_writes_few_audit_rows_and_the_next_says_how_many_are_missing(laptop):
    laptop.enrol(first="1d").verdicts(*[BAD] * 5)
    laptop.verdicts(*[GOOD] * (UNJUDGED_RECORDS_PER_HOUR + 30))
    laptop.now += 3600
    laptop.verdicts(GOOD, GOOD)
    assert [record.left_out for record in laptop.records[5:]] == [0] * UNJUDGED_RECORDS_PER_HOUR + [30, 0]


def test_lock_outs_double_up_to_the_longest(laptop):
    laptop, lengths = laptop.enrol(attempts=2, first=60, longest=200), []
    for _ in range(8):
        laptop.now += 1000
        laptop.verdicts(BAD)
        lengths.append(laptop.tally.strikes.locked_for(laptop.now))
    assert lengths == [0, 60, 0, 120, 0, 200, 0, 200]


DOUBTING = policy_with(watch_at_least=50, watch_doubt=20, profile_at_least=70)


def test_shortfalls_add_up_across_any_pause_and_surplus_takes_them_away(laptop):
    laptop.enrol(DOUBTING)
    assert laptop.watch(128, 40, 45, 55, 40) == ["accept"] * 5  # A surplus is not saved up: the doubt is now 20.
    laptop.now += 30 * DAY
    assert laptop.watch(49, 30) == ["reject", "accept"]


def test_no_verdict_is_given_while_the_doubt_is_high(laptop):
    laptop.enrol(DOUBTING).watch(40)
    assert laptop.verdicts(GOOD) == ["accept"]
    for check, verdict in [(49, "reject"), (20, "reject"), (49, "reject"), (51, "accept")]:
        laptop.watch(check)
        assert laptop.verdicts(GOOD) == [verdict]


def test_a_device_cannot_clear_its_doubt_at_will(laptop):
    laptop.enrol(DOUBTING).watch(35)
    assert after_password(laptop.tally, laptop.now + AWAY_SECONDS - 1).doubt == {"rhythm": 15}
    assert after_password(laptop.tally, laptop.now + AWAY_SECONDS).doubt == {}


def test_a_further_profile_counts_a_little_less_than_the_first():
    assert best_scores([{"rhythm": 60}, {"rhythm": 70}, {}], DOUBTING) == {"rhythm": 67}
    assert best_scores([{"rhythm": 60}, {"rhythm": 62}], DOUBTING) == {"rhythm": 60}
