"""What each kind of receiver is sent."""

import json
import time

import pytest
import trio
from standardwebhooks import Webhook

from ppia.errors import BadInput
from ppia_carrier.config import parse_config, with_alarms_that_settle
from ppia_carrier.events import Event
from ppia_carrier.notify import formats
from ppia_carrier.notify.sending import load_senders
from tests.support.events import SECRET

HAPPENED, HAPPENED_AT = "2026-03-02T21:14:08Z", 1772486048
DETAILS = {"decided_by": "agent", "lock": "locked", "happened": HAPPENED}
LATE_ALARM = Event(7, HAPPENED_AT + 86400, "alarm", "ana@example.org", "d-1", DETAILS)


def configured(folder, table, **settings):
    places = {"address": "localhost:1", "listen": "localhost:1", "api": "localhost:2"}
    return parse_config(places | settings | {"notify": [table]}, folder / "carrier.toml")


def signals(folder, event):
    config = configured(folder, {"url": "https://h.example/", "format": "caep", "revoke_sessions": True})
    posts = formats.caep(event, config.receivers[0], config, "", json.dumps, time.time())
    return {post.name: next(iter(json.loads(post.body)["events"].values())) for post in posts}


def test_a_late_alarm_says_when_it_happened(tmp_path):
    assert [each["event_timestamp"] for each in signals(tmp_path, LATE_ALARM).values()] == [HAPPENED_AT] * 2
    assert HAPPENED in json.loads(formats.slack(LATE_ALARM, "").body)["text"]


def test_only_session_revoked_repeats_its_subject_as_okta_wants(tmp_path):
    sent = signals(tmp_path, LATE_ALARM)
    assert sent["session-revoked"]["subject"]["user"] == {"format": "email", "email": "ana@example.org"}
    assert "subject" not in sent["risk-level-change"]


def test_an_unknown_type_is_named_and_is_no_signal(tmp_path):
    unknown = LATE_ALARM._replace(type="flood", details={})
    assert "flood" in unknown.sentence() and "Nothing has happened" not in unknown.sentence()
    assert signals(tmp_path, unknown) == {}


def test_either_secret_verifies_during_a_change(tmp_path, receiver):
    new = "whsec_" + "bmV3" * 11
    config = configured(tmp_path, {"url": receiver.url, "secret_file": "hook.secret"})
    (tmp_path / "hook.secret").write_bytes(f"{SECRET}\r\n\r\n{new}\r\n".encode())
    trio.run(load_senders(config)[0].send, LATE_ALARM, None)
    [request] = receiver.requests
    assert [Webhook(each).verify(request.body, request.headers)["type"] for each in (SECRET, new)] == ["alarm"] * 2
    for wrong in ("", f"{SECRET}\nwhsec_short"):
        (tmp_path / "hook.secret").write_text(wrong)
        with pytest.raises(BadInput, match="holds no secret"):
            load_senders(config)


@pytest.mark.parametrize(
    ("kind", "because", "level", "initiator", "others"),
    [
        ("alarm-escalated", "owner", "HIGH", "user", ["session-revoked"]),
        ("alarm-escalated", "unanswered", "HIGH", "policy", ["session-revoked"]),
        ("alarm-settled", "operator", "LOW", "admin", []),
    ],
)
def test_what_becomes_of_an_alarm_sets_the_risk_level_as_of_then(tmp_path, kind, because, level, initiator, others):
    outcome = LATE_ALARM._replace(type=kind, details={"alarm": 6, "because": because, "happened": HAPPENED})
    sent = signals(tmp_path, outcome)
    risk = sent.pop("risk-level-change")
    assert (risk["current_level"], risk["initiating_entity"], risk["event_timestamp"]) == (level, initiator, outcome.at)
    assert list(sent) == others


@pytest.mark.parametrize(
    ("settings", "shown"),
    [
        ({}, "device d-1)"),
        ({"console": "127.0.0.1:7446"}, "<http://127.0.0.1:7446/devices/d-1|device d-1>)"),
        ({"console_url": "https://ppia.example.org/"}, "<https://ppia.example.org/devices/d-1|device d-1>)"),
    ],
)
def test_slack_links_to_the_devices_page_if_there_is_a_console(tmp_path, receiver, settings, shown):
    [sender] = load_senders(configured(tmp_path, {"url": receiver.url, "format": "slack"}, **settings))
    trio.run(sender.send, LATE_ALARM, None)
    assert json.loads(receiver.requests[0].body)["text"].endswith(f"event 7, {shown}")


def test_only_slack_without_events_is_spared_alarms_that_settle(tmp_path):
    def about_alarms(**table):
        config = with_alarms_that_settle(configured(tmp_path, {"url": "https://h.example/"} | table))
        return {kind for kind in config.receivers[0].types if kind.startswith("alarm")}

    assert about_alarms(format="slack") == {"alarm-escalated"}
    assert about_alarms(format="slack", events=["alarm"]) == {"alarm"}
    assert about_alarms(format="caep") == about_alarms(secret_file="s") == {"alarm", "alarm-escalated", "alarm-settled"}
