"""Real carriers, and receivers that fail."""

import json
import re
import shutil
import signal
import ssl
import subprocess
import sys
import time
from pathlib import Path

import httpx
import jwt
import pytest
import trio
from sqlalchemy import text

from ppia.device.authentication import ask_standing
from ppia.errors import BadInput, Unavailable
from ppia.lab.trial.daemon import python_module
from ppia.wire import messages as m
from ppia.wire.tls import load_identity
from ppia_carrier.authority import Authority
from ppia_carrier.config import load_config
from ppia_carrier.operations.fleet import send_test
from ppia_carrier.operations.site import Site
from tests.support import OWNER, PROFILE, STRANGER, eventually, invite, operate, prepare_carrier, sites, transaction
from tests.support.clerk import DESK
from tests.support.devices import Device
from tests.support.events import WATCH, WATCHED_POLICY, Receiver, news, notify
from tests.support.services import get, metrics
from tests.support.verdicts import ca_path

RULES = Path(__file__).parents[3] / "prometheus"
NAME = "1:127.0.0.1"


def prepared(sandbox, *tables, **settings):
    carrier = prepare_carrier(sandbox, WATCHED_POLICY, settings)
    notify(carrier, *tables)
    return carrier


def started(sandbox, *tables, **settings):
    (carrier := prepared(sandbox, *tables, **settings)).start()
    return carrier


def revoke_somebody(carrier, user="ana"):
    invite(carrier, user)
    operate(carrier, "revoke", user)


async def test_a_takeover_reaches_a_webhook_and_a_follower_once(sandbox, receiver):
    carrier = started(sandbox, {"url": receiver.url, "events": ["alarm", "revoked"]})
    device = await Device.enrol(carrier, sites(PROFILE))
    [enrolled] = operate(carrier, "events")
    options = "--after", enrolled["id"], "--follow", "--json", "--config", carrier.config_path
    with subprocess.Popen(python_module("ppia_carrier", "events", *options), stdout=subprocess.PIPE) as follower:
        try:
            await ask_standing(device.credentials, desk=DESK)
            for _ in range(3):
                await device.authenticate(sites(STRANGER), WATCH)
            await ask_standing(device.credentials, news=[news(1)])
            alarm = json.loads(follower.stdout.readline())
            operate(carrier, "revoke", device.id)
            assert json.loads(follower.stdout.readline())["type"] == "revoked"
        finally:
            follower.kill()
    receiver.wait_for("revoked")
    head = {"type": alarm.pop("type"), "timestamp": alarm.pop("time")}
    assert receiver.webhooks()[:-1] == [head | {"data": alarm}]
    assert (head["type"], alarm["user"], alarm["device"], alarm["locked"]) == ("alarm", device.user, device.id, True)


async def test_a_receiver_that_hangs_delays_no_check_and_a_kill_loses_nothing(sandbox, receiver):
    with Receiver() as other:
        carrier = started(sandbox, {"url": receiver.url}, {"url": other.url})
        receiver.may_answer.clear()
        device = await Device.enrol(carrier, sites(PROFILE))
        eventually(lambda: receiver.requests)
        await ask_standing(device.credentials, desk=DESK)
        assert isinstance(await device.authenticate(sites(OWNER), WATCH), m.Accept)
        await device.authenticate(sites(STRANGER), WATCH)
        other.wait_for("enrolled")
        assert len(receiver.requests) == 1 and "notify" not in carrier.log  # It is still waiting for the first answer.
        carrier.stop(signal.SIGKILL)
        with transaction(carrier) as connection:  # As if the claim, and the alarm's wait, had run out.
            for table in ("deliveries", "alarms"):
                connection.execute(text(f"UPDATE {table} SET due_at = due_at - 20"))
        receiver.may_answer.set()
        carrier.start()
        alarm = receiver.wait_for("alarm")["data"]
        eventually(lambda: receiver.ids().count(receiver.ids()[0]) == 2)
        assert (alarm["lock"], other.wait_for("alarm")["data"]) == ("unknown", alarm)


async def test_the_serving_carrier_tells_of_a_silence_and_an_expiry_by_itself(sandbox, receiver):
    carrier = started(sandbox, {"url": receiver.url}, silent_after="1s")
    invite(carrier, "late", "--expires", "1s")
    device = await Device.enrol(carrier, sites(PROFILE))
    assert receiver.wait_for("silent")["data"]["device"] == device.id
    assert receiver.wait_for("invitation-expired")["data"]["user"] == "late"
    assert device.row()["condition"] == "silent"
    await ask_standing(device.credentials, desk=DESK)
    receiver.wait_for("heard")


def test_a_failing_receiver_shows_in_the_metrics_and_gets_its_events_later(sandbox, receiver):
    receiver.status_for = lambda body: 307
    receiver.reason = b"/hook-password has moved\n\x1b[2J"
    carrier = started(sandbox, {"url": receiver.url, "events": ["revoked", "alarm"]})
    # This device never says what it did. Its alarm takes ten seconds, which pass while the rest is tested.
    trio.run(trio.run(Device.enrol, carrier, sites(PROFILE)).authenticate, sites(STRANGER), WATCH)
    revoke_somebody(carrier)
    eventually(lambda: receiver.requests and metrics(carrier)["ppia_events_undelivered", NAME] >= 1)
    with pytest.raises(Unavailable, match=f"did not reach {NAME}"):
        operate(carrier, "test-event")
    _, failures = send_test(Site(load_config(carrier.config_path), print))
    assert failures == {NAME: r"it answered with HTTP status 307, saying: /... has moved\n\x1b[2J"}
    receiver.status_for = lambda body: 200
    assert receiver.wait_for("revoked")["data"]["id"] == receiver.ids()[0]
    eventually(lambda: metrics(carrier)["ppia_events_undelivered", NAME] == 0)
    assert operate(carrier, "test-event")[0]["delivered"] and receiver.webhooks("test")
    assert eventually(lambda: receiver.webhooks("alarm"), 40)[0]["data"]["lock"] == "unknown"
    assert {each.path for each in receiver.requests} == {"/hook-password"}
    served = get(carrier.settings["monitor"], "/metrics")[1]
    assert "307, saying: /... has moved" in carrier.log and "hook-password" not in carrier.log + served
    assert [
        name for name in re.findall(r"ppia_\w+", (RULES / "ppia.rules.yml").read_text()) if name not in served
    ] == []


def test_a_corrected_url_is_sent_what_waits_and_an_abandoned_queue_is_logged(sandbox, receiver):
    receiver.status_for = lambda body: 404 if receiver.url.endswith("typo") else 204
    right_url = receiver.url
    receiver.url += "-typo"
    carrier = started(sandbox, {"url": receiver.url})
    revoke_somebody(carrier)
    eventually(lambda: receiver.requests)
    notify(carrier)
    carrier.reload()
    assert "1 events wait for a receiver that left" in carrier.log
    receiver.url = right_url
    notify(carrier, {"url": right_url})
    carrier.reload()
    assert receiver.wait_for("revoked")["data"]["user"] == "ana"


def test_two_carriers_share_one_queue(sandbox, receiver, postgres):
    first = prepared(sandbox, {"url": receiver.url}, store=postgres.new_database())
    second = sandbox.new_carrier(first.settings["policy"], {"workers": 1, "store": first.settings["store"]})
    shutil.copytree(first.folder / "keys", second.folder / "keys")
    notify(second, {"url": receiver.url})
    second.launch()
    first.start()
    second.wait_until_ready()
    receiver.may_answer.clear()
    for number in range(6):
        revoke_somebody(first, f"user-{number}")
    eventually(lambda: len(receiver.requests) == 2)  # Each carrier holds one.
    receiver.may_answer.set()
    eventually(lambda: len(set(receiver.ids())) == 6)
    assert len(receiver.ids()) == 6


def test_https_needs_a_certificate_that_is_trusted(sandbox):
    authority, context = Authority.create(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    load_identity(context, *authority.server_identity(["127.0.0.1"], time.time(), 600))
    with Receiver(context) as receiver:
        carrier = prepared(sandbox, {"url": receiver.url})
        with pytest.raises(Unavailable):
            operate(carrier, "test-event")
        assert not receiver.requests
        (carrier.folder / "ca.pem").write_bytes(authority.certificate_pem)
        notify(carrier, {"url": receiver.url, "ca_file": "ca.pem"})
        assert operate(carrier, "test-event")[0]["delivered"]


async def test_slack_is_sent_escalations_in_place_of_alarms_once_the_policy_lets_them_settle(sandbox, receiver):
    carrier = started(sandbox, {"url": receiver.url, "format": "slack"})
    ana, bo = [await Device.enrol(carrier, sites(PROFILE), user=user) for user in ("ana", "bo")]
    await ask_standing(ana.credentials, news=[news(1, lock="failed")])
    Path(carrier.settings["policy"]).write_text(WATCHED_POLICY + "settle_at_least = 3\n")
    carrier.reload()
    await ask_standing(bo.credentials, news=[news(1, lock="failed")])
    eventually(lambda: any(b"escalated for `bo`" in each.body for each in receiver.requests))
    heads = [json.loads(each.body)["text"].partition(":")[0] for each in receiver.requests]
    assert [head for head in heads if "alarm" in head] == ["ppia alarm for `ana`", "ppia alarm-escalated for `bo`"]


async def test_slack_is_sent_no_mention_or_link_and_caep_is_signed_by_the_published_key(sandbox, receiver):
    with Receiver() as signals:
        caep = {"url": signals.url, "format": "caep", "audience": "shop", "events": ["alarm"]}
        ending = caep | {"url": signals.url + "2", "revoke_sessions": True}
        carrier = started(sandbox, {"url": receiver.url, "format": "slack", "events": ["trouble"]}, caep, ending)
        hostile = "` <!channel> @here <https://evil.example|x> www.evil.example"
        device = await Device.enrol(carrier, sites(PROFILE), user=hostile)
        desk = m.DeskReport(hostile, "1", False, "off", False, None, None)
        await ask_standing(device.credentials, desk=desk, news=[news(1), news(2, "trouble", detail=hostile + "\n# x")])
        eventually(lambda: receiver.requests and len(signals.requests) == 3)
    [(key, said)] = json.loads(receiver.requests[0].body).items()
    assert key == "text" and said.count("evil") == 6 and said.count("`") == 6
    assert not re.search(r"[<>\n]|[@#]\w|://|\w\.\w", said)

    context, issuer = ssl.create_default_context(cafile=ca_path(carrier)), f"https://{carrier.settings['api']}"
    found = httpx.get(f"{issuer}/.well-known/ssf-configuration", verify=context, trust_env=False).json()
    keys = jwt.PyJWKSet.from_dict(httpx.get(found["jwks_uri"], verify=context, trust_env=False).json())
    kinds = []
    for request in signals.requests:
        header = jwt.get_unverified_header(request.body)
        claims = jwt.decode(request.body, keys[header["kid"]], ["RS256"], audience="shop", issuer=found["issuer"])
        assert (header["typ"], claims["sub_id"]["sub"]) == ("secevent+jwt", hostile) and not {"sub", "exp"} & set(
            claims
        )
        kinds += [(request.path[-1], kind.rpartition("/")[2]) for kind in claims["events"]]
    assert sorted(kinds) == [("2", "risk-level-change"), ("2", "session-revoked"), ("d", "risk-level-change")]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"url": "http://hooks.example.org/hunter2"}, "plain http is only"),
        ({"url": "hooks.example.org/hunter2"}, "is not a URL"),
        ({"url": "https://h.example:hunter2/"}, "is not a URL"),
        ({"url": "https://h.example/", "events": ["alarms"]}, "did you mean 'alarm'"),
        ({"url": "https://h.example/", "events": []}, "events is empty"),
        ({"url": "https://h.example/", "format": "webhook"}, "needs secret_file"),
        ({"url": "https://h.example/", "secret_file": "carrier.toml"}, "holds no secret"),
        ({"url": "https://h.example/", "secret_file": "missing"}, "cannot read"),
        ({"url": "https://h.example/", "revoke_sessions": True}, 'go with format = "caep"'),
        ({"url": "https://h.example/", "format": "caep", "events": ["silent"]}, "unknown CAEP event"),
    ],
)
def test_check_names_what_is_wrong_with_a_receiver(sandbox, table, words):
    (policy := sandbox.folder / "policy.toml").write_text(WATCHED_POLICY)
    notify(carrier := sandbox.new_carrier(policy), table)
    with pytest.raises(BadInput, match=words) as raised:
        operate(carrier, "check")
    assert "hunter2" not in str(raised.value)


def test_the_alert_rules_pass_their_own_tests():
    promtool = shutil.which("promtool") or shutil.which("promtool", path=Path(sys.executable).parent)
    if not promtool:
        pytest.skip("promtool is not installed")
    done = subprocess.run([promtool, "test", "rules", RULES / "ppia.test.yml"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
