"""Events, alarms and their queue, in SQLite and in PostgreSQL."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import msgspec
import pytest

from ppia.decisions.alarms import WAIT_SECONDS
from ppia.decisions.judgement import DAY, WATCH_AUDIENCE
from ppia_carrier import events as payloads
from ppia_carrier.events import TYPES
from ppia_carrier.store import alarms, deliveries, desks, devices, events, invitations, transfer
from ppia_carrier.store.database import Database
from tests.support import eventually
from tests.support.clerk import FAIL, PASS, Clerk, contents, race, restore
from tests.support.events import news


def types(clerk):
    return [event["type"] for event in clerk.events()]


def drain(clerk, now=None, receiver="r", wanted=TYPES):
    """What a receiver that accepts everything is sent."""
    sent = []
    while event := clerk.write(deliveries.take, receiver, wanted, now or time.time()).event:
        clerk.write(deliveries.finish, receiver, event.id)
        sent.append(event)
    return sent


def test_a_refusal_waits_for_the_agents_word_and_is_one_alarm(clerk):
    clerk.report(device := clerk.enrol())
    for _ in range(2):
        clerk.decide(device, FAIL, WATCH_AUDIENCE)
    clerk.write(alarms.tell_due, time.time())
    assert clerk.events("alarm") == []
    for _ in range(2):  # The second is a repeat, as after a lost answer.
        clerk.report(device, news(1))
    clerk.write(alarms.tell_due, time.time() + WAIT_SECONDS)
    [alarm] = clerk.events("alarm")
    assert alarm.items() >= {"device": device.id, "host": "laptop-7", "decided_by": "carrier", "locked": True}.items()


@pytest.mark.parametrize("clock", [WAIT_SECONDS, -DAY], ids=["in time", "with the clock set back"])
def test_an_agent_that_falls_silent_cannot_keep_its_alarm_back(clerk, clock):
    clerk.report(device := clerk.enrol())
    clerk.decide(device, FAIL, WATCH_AUDIENCE)
    race(*[partial(clerk.write, alarms.tell_due, time.time() + clock)] * 2)
    clerk.report(device, news(1))
    assert [(alarm["lock"], alarm["locked"]) for alarm in clerk.events("alarm")] == [("unknown", None)]
    assert clerk.write(alarms.of_device, device.id)[0].incident.lock == "locked"


def test_news_of_an_unknown_kind_or_with_the_largest_number_mutes_nothing(clerk):
    device = clerk.enrol()
    clerk.report(device, news(2**53, "resumed"), news(7, "weather"))
    clerk.report(device, news(8))
    assert types(clerk) == ["enrolled", "resumed", "alarm"]


def test_only_the_watch_raises_an_alarm_and_a_lock_out_is_told(clerk):
    device = clerk.enrol()
    for audience in ("sudo", "sudo", WATCH_AUDIENCE, WATCH_AUDIENCE):
        clerk.decide(device, FAIL, audience)
    clerk.write(alarms.tell_due, time.time() + WAIT_SECONDS)
    assert types(clerk) == ["enrolled", "lockout", "alarm"]


def test_an_event_is_undone_with_what_it_tells(clerk):
    device = clerk.enrol()
    before = contents(clerk.database)
    with pytest.raises(InterruptedError), clerk.database.transaction(write=True) as connection:
        clerk.decide_in(connection, device, FAIL, WATCH_AUDIENCE)
        alarms.tell_due(connection, time.time() + WAIT_SECONDS)
        devices.revoke(connection, device, time.time())
        assert [event.type for event in events.after(connection, 0, (), 9)] == ["enrolled", "alarm", "revoked"]
        raise InterruptedError
    assert contents(clerk.database) == before


def test_an_alarm_says_that_a_text_console_stayed_open(clerk):
    clerk.report(clerk.enrol(), msgspec.structs.replace(news(1), open_console=True))
    [alarm] = clerk.events("alarm")
    assert (alarm["lock"], alarm["locked"]) == ("partial", False)


def test_silence_is_told_once_by_two_carriers_and_so_is_its_end(clerk):
    device, gone = clerk.enrol(), clerk.enrol()
    clerk.write(devices.revoke, gone, time.time())
    for hear in (partial(clerk.report, device), partial(clerk.decide, device, PASS)):
        race(*[partial(clerk.write, desks.tell_silent, time.time() + 1, time.time())] * 2)
        hear()
        hear()
    assert types(clerk)[3:] == ["silent", "heard"] * 2


def test_an_expiry_is_told_once_unless_the_user_got_another_invitation(clerk):
    clerk.invite("ana"), clerk.invite("bo")
    clerk.enrol(clerk.invite("bo"))
    race(*[partial(clerk.write, invitations.tell_expired, time.time() + DAY, time.time())] * 2)
    assert [event["user"] for event in clerk.events("invitation-expired")] == ["ana"]


def test_a_flapping_device_is_listed_but_floods_no_receiver_and_hides_no_alarm(clerk):
    device = clerk.enrol()
    clerk.write(deliveries.register, {"r": TYPES})
    flood = [news(number, "trouble", detail="nul\0") for number in range(1, 151)]
    clerk.report(device, *flood, news(151, decided_by="agent"))
    assert [event.type for event in drain(clerk)] == ["alarm"] + ["trouble"] * events.SENT_PER_HOUR
    assert len(clerk.events("trouble")) == desks.NEWS_PER_HOUR
    for hour in range(1, 9):
        for _ in range(5):
            clerk.write(events.append, time.time() + hour * 3601, payloads.Heard(), device.user, device.id)
    assert len(drain(clerk)) == events.SENT_PER_DAY


def test_the_queue_is_bounded_in_size_and_age_and_alarms_give_way_last(clerk, monkeypatch):
    monkeypatch.setattr(deliveries, "MOST_QUEUED", 3)
    clerk.write(deliveries.register, {"r": TYPES})
    clerk.report(clerk.enrol(), news(1))
    for _ in range(4):
        clerk.enrol()
    assert clerk.write(deliveries.take, "r", TYPES, time.time()).dropped == 3
    listed = [event["id"] for event in clerk.events()]
    assert [row.event_id for row in contents(clerk.database)["deliveries"]] == [listed[1], *listed[-2:]]
    assert clerk.write(deliveries.take, "r", TYPES, time.time() + 8 * DAY)[:2] == (None, 3)


def test_an_event_that_is_always_refused_holds_up_no_other(clerk):
    clerk.write(deliveries.register, {"r": TYPES})
    clerk.enrol(), clerk.enrol()
    refused = clerk.write(deliveries.take, "r", TYPES, now := time.time()).event
    clerk.write(deliveries.put_back, "r", refused.id, now)
    assert [event.id for event in drain(clerk, now)] == [clerk.events()[1]["id"]]
    assert drain(clerk, now + 1) == [refused]


def test_corrected_receivers_get_what_waits_of_their_own_types_and_the_rest_is_counted(clerk):
    before = {"typo": ["alarm", "enrolled"], "typo-2": ["revoked"], "removed": ["resumed"], "stays": TYPES}
    clerk.write(deliveries.register, before)
    device = clerk.enrol()
    assert clerk.write(deliveries.take, "typo", before["typo"], time.time()).event  # The others are not yet queued.
    clerk.report(device, news(1), news(2, "resumed"), news(3, "trouble"))
    assert len(drain(clerk, receiver="stays")) == 4
    clerk.write(devices.revoke, device, time.time())
    after = {"stays": TYPES, "right-2": ["revoked", "trouble"], "right": before["typo"]}
    assert clerk.write(deliveries.register, after) == 1
    sent = {name: [event.type for event in drain(clerk, None, name, wanted)] for name, wanted in after.items()}
    assert sent == {"stays": ["revoked"], "right-2": ["revoked"], "right": ["alarm", "enrolled"]}
    clerk.report(device := clerk.enrol(), news(1, "resumed"))
    assert clerk.write(deliveries.register, after | {"later": TYPES}) == 0
    assert [event.id for event in drain(clerk, receiver="later")] == [clerk.events("resumed")[0]["id"]]


def test_a_url_that_is_changed_back_loses_nothing(clerk):
    for receiver in ("r", "typo"):
        clerk.write(deliveries.register, {receiver: TYPES})
        clerk.enrol()
    assert clerk.write(deliveries.register, {"r": TYPES}) == 0
    assert len(drain(clerk)) == 2


def test_a_restore_loses_no_event_and_a_lost_store_gives_no_id_twice(clerk, tmp_path):
    clerk.write(deliveries.register, {"r": TYPES})
    device = clerk.enrol()
    transfer.back_up(clerk.database, backup := tmp_path / "backup.db")
    clerk.decide(device, FAIL, WATCH_AUDIENCE)
    before = clerk.events()
    restore(clerk.database, backup)
    clerk.decide(device, FAIL, WATCH_AUDIENCE)
    assert clerk.events() == before and {event.id for event in drain(clerk)} == {event["id"] for event in before}
    with Database(tmp_path / "new.db", create=True) as new:
        restore(new, backup)
        (after := Clerk(new, tmp_path)).enrol()
        old, fresh = drain(after)
        assert old.id == before[0]["id"] and fresh.id > before[-1]["id"]


def test_events_commit_in_the_order_of_their_ids(postgres, tmp_path):
    with Database(postgres.new_database(), create=True) as database, ThreadPoolExecutor(1) as thread:
        clerk = Clerk(database, tmp_path)
        with database.transaction(write=True) as slow:
            events.append(slow, 5, payloads.Revoked(), "first", None)
            thread.submit(clerk.write, events.append, 5, payloads.Revoked(), "second", None)
            eventually(postgres.waiting_for_locks)
        eventually(lambda: [event["user"] for event in clerk.events()] == ["first", "second"], 10)
