"""What the carrier's periodic jobs delete and tell, with a right clock and a wrong one."""

import logging
import time

import pytest
import trio
from prometheus_client import CollectorRegistry
from trio.testing import MockClock

from ppia.decisions.judgement import DAY
from ppia_carrier.config import parse_config
from ppia_carrier.events import TYPES
from ppia_carrier.horizon import LONGEST_DOUBT_SECONDS, Horizon, advance
from ppia_carrier.periodic import PeriodicJobs
from ppia_carrier.store import deliveries, devices, histograms, invitations, sign_ins
from tests.support.clerk import FAIL, PASS, contents
from tests.support.events import news

HOUR, YEAR = 3600, 365 * DAY
AGEING = ("audit", "events", "alarms", "histograms", "invitations", "deliveries", "verdicts", "sign_ins")


class World:
    """Carriers' periodic jobs on one store. Time passes only when a test says so."""

    def __init__(self, clerk, folder, monkeypatch):
        self.clerk = clerk
        self.true_time = time.time()
        self.error = 0
        self._monotonic = MockClock()
        settings = {"address": "localhost:1", "listen": "localhost:1", "audit_retention": "30d", "silent_after": "3d"}
        self._config = parse_config(settings, folder / "carrier.toml")
        monkeypatch.setattr(time, "time", lambda: self.true_time + self.error)
        self.restart()

    def restart(self):
        async def new_rounds():
            return PeriodicJobs(self.clerk.database, CollectorRegistry())

        self._rounds = trio.run(new_rounds, clock=self._monotonic)
        self.serve(0)

    def serve(self, seconds):
        """Only the first round and the last are made."""

        async def one_round():
            await self._rounds.prune(self._config)
            await self._rounds._tell(self._config, 0)

        trio.run(one_round, clock=self._monotonic)
        self.true_time += seconds
        self._monotonic.jump(seconds)
        trio.run(one_round, clock=self._monotonic)

    def fill(self):
        self.clerk.invite("ana")
        self.clerk.fill()
        self.clerk.write(sign_ins.create_link, "operator", time.time())

    def sizes(self):
        rows = contents(self.clerk.database)
        return {name: len(rows[name]) for name in AGEING}


@pytest.fixture
def world(clerk, tmp_path, monkeypatch):
    return World(clerk, tmp_path, monkeypatch)


@pytest.mark.parametrize("error", [2 * YEAR, -2 * YEAR])
def test_a_wrong_clock_deletes_nothing_and_tells_nothing(world, clerk, error):
    world.fill()
    before = world.sizes()
    world.error = error
    world.serve(6)
    world.restart()
    assert clerk.write(deliveries.take, "receiver", TYPES, time.time()).dropped == 0
    world.error = 0
    world.serve(6)
    assert world.sizes() == before and all(before.values())
    world.error = error
    world.serve(2 * HOUR)  # Only by now is a silence told.
    assert clerk.events("silent") == []


@pytest.mark.parametrize("error", [2 * YEAR, -2 * YEAR])
def test_what_a_wrong_clock_wrote_is_kept_for_the_retention_and_no_longer(world, error):
    world.error = error
    world.fill()
    before = world.sizes()
    world.error = 0
    world.serve(6)
    world.serve(2 * DAY)
    kept = ["audit", "events", "alarms", "deliveries"]
    if error > 0:
        kept += ["histograms", "invitations"]
    assert [name for name in kept if world.sizes()[name] < before[name]] == []
    world.serve(2 * DAY)
    assert len(world.clerk.events("silent")) == 1
    world.serve(31 * DAY)
    assert world.sizes() == dict.fromkeys(AGEING, 0)


def test_an_invitation_from_a_clock_that_ran_ahead_expires_in_its_own_time(world, clerk):
    world.error = 2 * YEAR
    token = clerk.invite()
    world.error = 0
    world.serve(0)
    assert clerk.write(invitations.check, token, time.time()).expires_at == pytest.approx(time.time() + HOUR, abs=1)


def test_counts_from_a_clock_that_ran_ahead_join_todays(world, clerk):
    device = clerk.enrol()
    for error in (0, YEAR, 2 * YEAR):
        clerk.write(histograms.add, device.id, PASS, time.time() + error)
    world.serve(0)
    assert clerk.write(histograms.of_device, device.id, 0) == {histograms.day_of(time.time()): {"sites": {"5": 3}}}


def test_failures_count_again_once_the_clock_is_right(world, clerk):
    device = clerk.enrol()
    for world.error in (0, 2 * YEAR, 0):
        clerk.decide(device, FAIL)
    assert clerk.write(devices.find, device.key_fingerprint).tally.failures.total(time.time()) == 3


def test_retention_works_after_a_true_long_stop_and_an_abandoned_queue_is_logged(world, caplog):
    world.fill()
    world.true_time += YEAR
    world.restart()
    with caplog.at_level(logging.WARNING):
        world.serve(LONGEST_DOUBT_SECONDS)
    assert world.sizes() == dict.fromkeys(AGEING, 0) | {"events": 1}  # It tells of the silence.
    assert "gave up on 1 events" in caplog.text


def test_an_old_offline_alarm_is_kept_for_the_retention_from_its_arrival(world, clerk):
    clerk.report(clerk.enrol(), news(1, ago=90 * DAY, decided_by="agent"))
    world.serve(29 * DAY)
    assert world.sizes()["alarms"] == 1
    world.serve(2 * DAY)
    assert world.sizes()["alarms"] == 0


@pytest.mark.parametrize("errors", [(0, 2 * YEAR), (2 * YEAR, 0, YEAR), (-YEAR, YEAR)])
def test_carriers_count_their_time_once_and_no_clock_is_believed_against_another(errors):
    horizon = Horizon(0)
    for hour in range(1, 24 * 30):
        for error in errors:
            horizon = advance(horizon, hour * HOUR, hour * HOUR + error)
            assert horizon.at == hour * HOUR


@pytest.mark.parametrize(("hours", "longest_lag"), [(23.9, HOUR), (8, 20 * DAY)])
def test_the_horizon_keeps_up_with_a_carrier_that_is_stopped_daily(hours, longest_lag):
    horizon = Horizon(0)
    for day in range(200):
        served = horizon.served
        for step in range(25):
            seconds = hours * HOUR * step / 24
            horizon = advance(horizon, served + seconds, day * DAY + seconds)
            assert -1 < day * DAY + seconds - horizon.at < longest_lag


def test_a_wrong_clock_that_was_believed_is_outlived_too():
    horizon = advance(Horizon(2 * YEAR), 0, 0)
    assert advance(horizon, LONGEST_DOUBT_SECONDS, LONGEST_DOUBT_SECONDS).at == LONGEST_DOUBT_SECONDS
