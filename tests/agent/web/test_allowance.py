"""The agent's counts over minutes and days, on a clock of our own."""

from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from ppia.decisions.judgement import Budgets, Purpose, Tally, judge
from ppia_agent.web import allowance as module
from ppia_agent.web.allowance import FILE_NAME, REQUESTS_A_MINUTE, Allowance
from tests.support.devices import STANDING
from tests.support.policies import BAD, GOOD, UNWATCHED

DAY = 86400


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=1e9, time=lambda: clock.now)
    monkeypatch.setattr(module, "time", clock)
    return clock


def refused_pages(allowance, clock, minutes, accept_between):
    """When a page that asks every minute, and always fails, got through to the carrier."""
    times = []
    for _ in range(minutes):
        clock.now += 60
        if not allowance.why_paused():
            allowance.count("reject")
            times.append(clock.now)
        if accept_between:
            allowance.count("accept")
    return times


@pytest.mark.parametrize(("accept_between", "each_day"), [(False, 3), (True, 10)])
def test_a_failing_page_gets_a_few_refusals_each_day(tmp_path, clock, accept_between, each_day):
    times = refused_pages(Allowance(tmp_path), clock, 3 * 1440, accept_between)
    assert len(times) == 3 * each_day
    assert min(later - first for first, later in zip(times, times[each_day:], strict=False)) > DAY


@settings(max_examples=30)
@given(st.lists(st.tuples(st.sampled_from(["page", "sudo", "accept"]), st.integers(1, DAY // 3)), min_size=100))
def test_a_pages_refusal_is_never_the_one_that_the_carrier_locks_for(events):
    tally, now = Tally(), 1e9
    with patch.object(module, "time", SimpleNamespace(time=lambda: now)):
        allowance = Allowance(Path("/nonexistent"))
        for event, seconds in events:
            now += seconds
            if tally.strikes.locked_for(now) or (event == "page" and allowance.why_paused()):
                continue
            allowance.count("accept" if event == "accept" else "reject")
            scores = {"rhythm": GOOD if event == "accept" else BAD}
            tally = judge(tally, Purpose.VERDICT, [scores], UNWATCHED, Budgets(), now).tally
            assert event != "page" or not tally.strikes.locked_for(now)


def test_a_clock_that_was_set_back_pauses_pages_for_a_day_at_most(tmp_path, clock):
    allowance = Allowance(tmp_path)
    refused_pages(allowance, clock, 60, accept_between=True)
    clock.now -= 365 * DAY
    assert "24 hours" in allowance.why_paused()
    clock.now += DAY + 60
    assert allowance.why_paused() is None


@pytest.mark.parametrize("text", [b"", b"\xff", b'{"version": 2, "in_a_row": 0, "times": []}'])
def test_counts_that_cannot_be_read_pause_pages_until_an_accept(tmp_path, text):
    (tmp_path / FILE_NAME).write_bytes(text)
    allowance = Allowance(tmp_path)
    assert "ppia auth" in allowance.why_paused()
    allowance.count("accept")
    assert allowance.why_paused() is None


@pytest.mark.parametrize("restart", [False, True])
async def test_a_new_enrolment_starts_the_counts_afresh_as_it_does_at_the_carrier(tmp_path, restart):
    enrolment = "first"
    allowance = Allowance(tmp_path, enrolment=lambda: enrolment)
    allowance.is_needed = True
    for _ in range(10):
        await allowance.note_verdict("reject")
    for enrolment in ("first", None, "second"):
        if restart:
            allowance = Allowance(tmp_path, enrolment=lambda: enrolment)  # noqa: B023
        assert bool(allowance.why_paused()) == (enrolment != "second")


async def test_counts_that_cannot_be_saved_still_hold(tmp_path):
    allowance = Allowance(tmp_path / "missing")
    allowance.is_needed = True
    for _ in range(3):
        await allowance.note_verdict("reject")
    assert allowance.why_paused()


async def test_pages_get_their_share_of_each_minute(tmp_path, autojump_clock):
    allowance, admitted = Allowance(tmp_path), 0
    for _ in range(180):
        admitted += allowance.admit_request()
        await trio.sleep(1)
    assert admitted == 3 * REQUESTS_A_MINUTE


def test_an_unlock_clears_only_the_refusals_before_it(tmp_path, clock):
    allowance = Allowance(tmp_path)
    for _ in range(3):
        clock.now += 60
        allowance.count("reject")
    allowance.follow_unlock(replace(STANDING, provisions=replace(STANDING.provisions, unlocked_ago=90.0)))
    assert len(refused_pages(allowance, clock, 10, accept_between=False)) == 1
