"""A dispatcher in this process, with a real store and receivers that refuse."""

import time
from contextlib import asynccontextmanager

import jwt
import pytest
import trio
from cryptography.hazmat.primitives.asymmetric import rsa
from prometheus_client import CollectorRegistry

from ppia_carrier import events as payloads
from ppia_carrier.config import parse_config
from ppia_carrier.notify.dispatcher import Dispatcher
from ppia_carrier.notify.sending import SEND_SECONDS, load_senders
from ppia_carrier.notify.signal_key import SignalKey
from ppia_carrier.store import deliveries, events
from tests.support import until
from tests.support.clerk import contents
from tests.support.events import SECRET

ALARM = payloads.Alarm("carrier", "locked", True, "2026-03-02T21:14:08Z")
TYPES = payloads.TYPES


@asynccontextmanager
async def dispatching(clerk, folder, table, waiting, carriers=1):
    """Yields a function that counts what was given up. `waiting` has a user and a payload for each event."""
    (folder / "hook.secret").write_text(SECRET)
    places = {"address": "localhost:1", "listen": "localhost:1", "api": "localhost:2"}
    config = parse_config(places | {"notify": [table]}, folder / "carrier.toml")
    [receiver] = config.receivers
    key = SignalKey(rsa.generate_private_key(65537, 2048)) if receiver.format == "caep" else None
    clerk.write(deliveries.register, {receiver.id: receiver.types})
    for user, payload in waiting:
        tell(clerk, user, payload)
    async with trio.open_nursery() as nursery:
        for _ in range(carriers):
            dispatcher = Dispatcher(clerk.database, lambda: key, registry := CollectorRegistry())
            dispatcher.use(load_senders(config))
            nursery.start_soon(dispatcher.run)
        yield lambda: registry.get_sample_value("ppia_events_dropped_total", {"receiver": receiver.name})
        nursery.cancel_scope.cancel()


def tell(clerk, user, payload):
    return clerk.write(events.append, time.time(), payload, user, f"d-{user}")


def queue(clerk):
    return contents(clerk.database)["deliveries"]


def signal_in(body):
    [(kind, signal)] = jwt.decode(body, options={"verify_signature": False})["events"].items()
    return kind.rpartition("/")[2], signal


@pytest.mark.parametrize("status", [400, 404, 500])
async def test_twelve_refused_alarms_are_kept_and_hold_up_no_other_event(clerk, tmp_path, receiver, status):
    receiver.status_for = lambda body: status if b"refused" in body else 204
    waiting = [(f"refused-{number}", ALARM) for number in range(12)] + [("ana", payloads.Heard())]
    async with dispatching(clerk, tmp_path, {"url": receiver.url, "secret_file": "hook.secret"}, waiting) as dropped:
        await until(lambda: receiver.webhooks("heard"))
        assert [each.status for each in receiver.requests[:13]] == [status] * 12 + [204]
        await until(lambda: len(queue(clerk)) == 12)
        assert dropped() == 0


async def test_a_malformed_token_is_given_up_and_the_other_is_sent(clerk, tmp_path, receiver, caplog):
    receiver.status_for = lambda body: 202 if signal_in(body)[0] == "session-revoked" else 400
    receiver.reason = b'{"err": "invalid_request", "description": "no such type"}'
    table = {"url": receiver.url, "format": "caep", "revoke_sessions": True}
    async with dispatching(clerk, tmp_path, table, [("ana", ALARM), ("bo", payloads.Enrolled(False))]) as dropped:
        await until(lambda: dropped() == 2)
    assert sorted(each.status for each in receiver.requests) == [202, 400, 400] and not queue(clerk)
    assert "gave up on risk-level-change of event" in caplog.text and "no such type" in caplog.text


async def test_only_the_refused_token_is_sent_again(clerk, tmp_path, receiver):
    statuses = {"session-revoked": [202], "risk-level-change": [202, 403]}
    receiver.status_for = lambda body: statuses[signal_in(body)[0]].pop()
    table = {"url": receiver.url, "format": "caep", "revoke_sessions": True}
    async with dispatching(clerk, tmp_path, table, [("ana", ALARM)]):
        await until(lambda: len(receiver.requests) == 3 and not queue(clerk))
    assert signal_in(receiver.requests[2].body)[0] == "risk-level-change"


async def test_two_carriers_send_slack_one_message_a_second_and_wait_as_it_asks(clerk, tmp_path, receiver):
    receiver.status_for = lambda body: 429 if receiver.requests else 200
    receiver.answer_headers = {"Retry-After": "30"}
    waiting = [(user, ALARM) for user in ("ana", "bo", "cy")]
    async with dispatching(clerk, tmp_path, {"url": receiver.url, "format": "slack"}, waiting, carriers=2):
        await until(lambda: any(row.tries for row in queue(clerk)))
    first, second = receiver.requests
    assert second.at - first.at > 0.5
    [stored] = contents(clerk.database)["receivers"]
    assert 0 < stored.paused_until - time.time() <= 30
    assert clerk.write(deliveries.take, stored.id, TYPES, stored.paused_until - 20).event is None
    assert clerk.write(deliveries.take, stored.id, TYPES, stored.paused_until).event


def test_after_a_failure_the_least_tried_goes_first_and_otherwise_an_alarm(clerk):
    clerk.write(deliveries.register, {"r": TYPES})
    alarm = tell(clerk, "ana", ALARM)
    heard = tell(clerk, "ana", payloads.Heard())
    now = time.time()
    clerk.write(deliveries.put_back, "r", clerk.write(deliveries.take, "r", TYPES, now).event.id, now)
    assert clerk.write(deliveries.take, "r", TYPES, now + 10, failing=True).event == heard
    assert clerk.write(deliveries.take, "r", TYPES, now + 60).event == alarm


def test_a_claim_outlasts_the_time_that_standard_webhooks_gives_a_receiver(clerk):
    clerk.write(deliveries.register, {"r": TYPES})
    tell(clerk, "ana", ALARM)
    now = time.time()
    assert clerk.write(deliveries.take, "r", TYPES, now).event and 15 <= SEND_SECONDS <= 30
    assert clerk.write(deliveries.take, "r", TYPES, now + SEND_SECONDS + 1).event is None


def test_a_pause_is_bounded_and_is_neither_cut_short_nor_stretched_by_a_clock(clerk):
    clerk.write(deliveries.register, {"r": TYPES})
    tell(clerk, "ana", ALARM)
    now = time.time()
    clerk.write(deliveries.pause, "r", float("inf"), now)
    clerk.write(deliveries.pause, "r", 1, now)
    has_work = [clerk.write(deliveries.backlog, "r", TYPES, now + later).has_work for later in (3599, 3601, -86400)]
    assert has_work == [False, True, True]


def test_a_change_of_types_loses_no_event_from_before_it_and_sends_no_old_one(clerk):
    clerk.write(deliveries.register, {"r": ["alarm"]})
    alarm = tell(clerk, "ana", ALARM)
    tell(clerk, "ana", payloads.Heard())
    clerk.write(deliveries.register, {"r": ["heard"]})
    assert [clerk.write(deliveries.take, "r", ["heard"], time.time()).event for _ in range(2)] == [alarm, None]


def test_an_escalation_goes_first_and_gives_way_last(clerk, monkeypatch):
    monkeypatch.setattr(deliveries, "MOST_QUEUED", 2)
    clerk.write(deliveries.register, {"r": TYPES})
    tell(clerk, "ana", payloads.Heard())
    escalation = tell(clerk, "ana", payloads.AlarmEscalated(1, "owner", ALARM.happened))
    for _ in range(2):
        tell(clerk, "ana", payloads.Heard())
    assert clerk.write(deliveries.take, "r", TYPES, time.time())[:2] == (escalation, 2)


async def test_a_settled_alarm_lowers_no_risk_while_another_of_that_user_stands(clerk, tmp_path, receiver):
    alarms = [tell(clerk, user, ALARM) for user in ("ana", "ana", "bo", "cy")]
    waiting = [(alarm.user, payloads.AlarmSettled(alarm.id, "rhythm", ALARM.happened)) for alarm in alarms[1:]]
    waiting.append(("cy", payloads.AlarmEscalated(alarms[3].id, "owner", ALARM.happened)))
    async with dispatching(clerk, tmp_path, {"url": receiver.url, "format": "caep"}, waiting):
        await until(lambda: receiver.requests and not queue(clerk))
    users = [jwt.decode(each.body, options={"verify_signature": False})["sub_id"]["sub"] for each in receiver.requests]
    levels = [signal_in(each.body)[1]["current_level"] for each in receiver.requests]
    assert (users, levels) == (["cy", "bo"], ["HIGH", "LOW"])
