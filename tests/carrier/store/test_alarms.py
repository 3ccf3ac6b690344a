"""What becomes of alarms in a store, and which events say so. `test_alarms.py` of the decisions has each rule."""

import time
import tomllib

import pytest
from sqlalchemy.event import listen

from ppia.decisions.judgement import DAY, WATCH_AUDIENCE
from ppia.features.policy_file import parse_policy
from ppia_carrier.operations import fleet
from ppia_carrier.store import alarms, desks, devices, events, policies, schema, transfer
from tests.support import SITES_POLICY
from tests.support.clerk import FAIL, PASS, POLICY, contents, race, restore
from tests.support.events import news

HOUR = 3600


@pytest.fixture
def device(clerk):
    clerk.write(policies.put_in_force, parse_policy(tomllib.loads(SITES_POLICY + "settle_at_least = 4\n")))
    return clerk.enrol()


@pytest.fixture
def wait(monkeypatch):
    def wait(seconds):
        before = time.time
        monkeypatch.setattr(time, "time", lambda: before() + seconds)

    return wait


def lock(clerk, device, number=1, **fields):
    clerk.decide(device, FAIL, WATCH_AUDIENCE)
    clerk.report(device, news(number, **fields))
    return clerk.events("alarm")[-1]["id"]


def lock_and_come_back(clerk, device, checks=4):
    alarm = lock(clerk, device, tells_opening=True)
    clerk.report(device, news(2, "opened", seconds=9))
    for _ in range(checks):
        clerk.decide(device, PASS, WATCH_AUDIENCE)
    return alarm


def outcomes(clerk, later=0):
    clerk.write(alarms.review, time.time() + later)
    return [(each["type"], each["because"]) for each in clerk.events("alarm-settled", "alarm-escalated")]


def sent(clerk, kind):
    return sum(row.sent for row in contents(clerk.database)["events"] if row.type == kind)


def test_a_mark_hides_no_later_takeover(clerk, wait):
    device = clerk.enrol()
    first = lock(clerk, device, lock="none")
    fleet.mark_alarm(clerk.site, first, "owner")
    wait(600)
    lock(clerk, device, 2)
    stored = [(each.incident.lock, each.incident.mark) for each in clerk.write(alarms.of_device, device.id)]
    assert (stored, sent(clerk, "alarm")) == ([("locked", None), ("none", "owner")], 2)


def test_two_takeovers_are_two_alarms_with_a_locker_that_sets_no_hint(clerk, wait):
    device = clerk.enrol()
    lock(clerk, device, lock="requested")
    wait(3 * HOUR)
    lock(clerk, device, 2, lock="requested")
    assert sent(clerk, "alarm") == 2


@pytest.mark.parametrize("offline", [5, 9], ids=["within the allowance of news", "past it"])
def test_offline_alarms_hide_no_live_one(clerk, monkeypatch, offline):
    monkeypatch.setattr(desks, "NEWS_PER_HOUR", 6)
    device = clerk.enrol()
    clerk.report(device, *(news(10 - days, ago=days * DAY, decided_by="agent") for days in range(offline, 0, -1)))
    clerk.report(device, news(99, decided_by="agent"))
    assert sent(clerk, "alarm") == min(offline, 6) + 1


def test_no_cap_holds_back_an_escalation(clerk, device):
    count = events.SENT_PER_DAY + 1
    clerk.report(
        device, *(news(n, ago=(99 - n) * HOUR, decided_by="agent", lock="failed") for n in range(1, count + 1))
    )
    assert sent(clerk, "alarm-escalated") == count


def test_an_alarm_settles_once_and_a_report_reopens_it(clerk, device):
    alarm = lock_and_come_back(clerk, device)
    assert clerk.events("alarm-settled") == []  # No session draws the conclusion.
    race(*[lambda: clerk.write(alarms.review, time.time())] * 2)
    clerk.report(device, news(3, "report"), news(4, "report"))
    assert outcomes(clerk, 2 * HOUR) == [("alarm-settled", "rhythm"), ("alarm-escalated", "owner")]
    raised, *followed = clerk.events("alarm", "alarm-settled", "alarm-escalated")
    assert [(each["alarm"], each["happened"]) for each in followed] == [(alarm, raised["happened"])] * 2
    assert clerk.write(alarms.count_unanswered) == 1
    fleet.mark_alarm(clerk.site, alarm, "stranger")
    assert clerk.write(alarms.count_unanswered) == 0


def test_a_check_does_the_same_work_whether_its_alarm_has_settled_or_not(clerk, device):
    def statements():
        seen = []
        with clerk.database.transaction(write=True) as connection:
            listen(connection, "before_cursor_execute", lambda *call: seen.append(call[2]))
            clerk.decide_in(connection, device, PASS, WATCH_AUDIENCE)
        return seen

    lock_and_come_back(clerk, device, checks=2)
    third, fourth = statements(), statements()
    assert outcomes(clerk) == [("alarm-settled", "rhythm")]
    assert third == fourth == statements() and any(each.startswith("UPDATE alarms") for each in third)


def test_verdicts_and_a_new_enrolment_settle_nothing(clerk, device):
    lock_and_come_back(clerk, device, checks=0)
    for _ in range(4):
        clerk.decide(device, PASS)
    clerk.report(device, news(3, tells_opening=True))
    device = clerk.enrol(previous=device)
    clerk.report(device, news(4, "opened", seconds=9))
    for _ in range(4):
        clerk.decide(device, PASS, WATCH_AUDIENCE)
    assert outcomes(clerk) == []


def test_another_lock_ends_a_trial(clerk, device):
    lock_and_come_back(clerk, device, checks=3)
    clerk.report(device, news(3, decided_by="agent"))
    clerk.decide(device, PASS, WATCH_AUDIENCE)
    assert outcomes(clerk, HOUR) == [("alarm-escalated", "unanswered")] * 2


def test_only_an_agent_that_tells_of_openings_is_held_to_one(clerk, device):
    lock(clerk, device, tells_opening=True)
    lock(clerk, clerk.enrol())
    assert outcomes(clerk, 100) == []
    assert outcomes(clerk, 140) == [("alarm-escalated", "not-opened")]
    assert outcomes(clerk, HOUR)[1:] == [("alarm-escalated", "unanswered")]


def test_without_a_threshold_only_a_report_sends_anything_new(clerk):
    device = clerk.enrol()
    alarm = lock_and_come_back(clerk, device)
    assert outcomes(clerk, HOUR) == [] and clerk.write(alarms.count_unanswered) == 1
    fleet.mark_alarm(clerk.site, alarm, "owner")
    clerk.report(device, news(3, "report"))
    assert outcomes(clerk) == [("alarm-escalated", "owner")]


def test_a_receiver_that_was_spared_an_alarm_gets_its_escalation_under_any_later_policy(clerk, device):
    lock(clerk, device)
    clerk.write(policies.put_in_force, POLICY)
    assert outcomes(clerk, HOUR) == [("alarm-escalated", "unanswered")]


def test_an_alarm_that_a_restore_brings_back_cannot_settle(clerk, device, tmp_path):
    lock_and_come_back(clerk, device, checks=3)
    transfer.back_up(clerk.database, backup := tmp_path / "backup.db")
    clerk.write(lambda connection: connection.execute(schema.alarms.delete()))
    restore(clerk.database, backup)
    assert clerk.write(devices.find, device.key_fingerprint).trail.on_trial
    clerk.decide(device, PASS, WATCH_AUDIENCE)
    assert outcomes(clerk, HOUR) == [("alarm-escalated", "unanswered")]


@pytest.mark.parametrize(("mark", "state"), [(None, "escalated"), ("owner", "settled")])
def test_a_restore_brings_back_an_escalation_but_overrules_no_operator(clerk, device, tmp_path, mark, state):
    alarm = lock(clerk, device)
    clerk.report(device, news(2, "report"))
    transfer.back_up(clerk.database, backup := tmp_path / "backup.db")
    older_copy = schema.alarms.update().values(state="settled", because="operator" if mark else "rhythm", mark=mark)
    clerk.write(lambda connection: connection.execute(older_copy))
    restore(clerk.database, backup)
    assert clerk.write(alarms.by_event, alarm).incident.state == state
