"""What an audit row says of why its attempt was refused, after the real judgement."""

import tomllib

import msgspec
import pytest

from ppia.decisions.judgement import Budgets, DailyCount, Purpose, Tally, judge
from ppia.features.policy_file import parse_policy
from ppia_carrier.store import audit, grounds

POLICY = parse_policy(
    tomllib.loads("""
[features.keys]
kind = "set"
size = 100
at_least = 80
watch_at_least = 60
watch_doubt = 20
profile_at_least = 90
[features.pace]
kind = "vector"
length = 3
max = 4
at_most = 2
""")
)
NOW = 10**6


@pytest.mark.parametrize(
    ("purpose", "tally", "keys", "pace", "failed", "why"),
    [
        (Purpose.VERDICT, Tally(), 79, 2, {"keys": 80}, "keys scored 79, and needed at least 80"),
        (Purpose.VERDICT, Tally(), 80, 3, {"pace": 2}, "pace scored 3, and needed at most 2"),
        (Purpose.VERDICT, Tally(doubt={"keys": 11}), 80, 0, None, "about keys, 11, was over half its limit of 20"),
        (Purpose.VERDICT, Tally(doubted=True), 80, 0, None, "a watch check had failed"),
        (Purpose.VERDICT, Tally(near_misses=DailyCount(((NOW, 50),))), 80, 0, None, "near misses were spent"),
        (Purpose.WATCH, Tally(doubt={"keys": 15}), 54, 0, {"keys": 60}, "its doubt, 21, was past the limit of 20"),
        (Purpose.WATCH, Tally(), 54, 3, {"pace": 2}, "pace scored 3"),
        (Purpose.PROFILE, Tally(), 85, 0, {"keys": 90}, "keys scored 85, and needed at least 90"),
        (Purpose.VERDICT, Tally(failures=DailyCount(((NOW, 14),))), 0, 0, {"keys": 80}, "with 15 failed in 24 hours"),
    ],
)
def test_a_refusal_names_what_decided_it(purpose, tally, keys, pace, failed, why):
    judged = judge(tally, purpose, [{"keys": keys, "pace": pace}], POLICY, Budgets(), NOW, ["keys"])
    event = judged.events[0]._asdict()
    row = audit.Auth(decision=event.pop("outcome"), **event, suite="", audience="", nonce="", session="id")
    stored = msgspec.to_builtins(grounds.added_to(row, purpose, POLICY, judged.tally, NOW))
    assert stored.get("failed") == failed
    assert why in grounds.in_words(stored)
