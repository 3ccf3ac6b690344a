"""What only a real carrier shows of an application that manages devices. tests/system/test_fake_carrier.py has more."""

import secrets
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from ppia.errors import BadInput, Denied
from ppia.wire import key_cache
from ppia.wire.trust import client_context
from ppia_carrier.keys import SIGNING_FILE, Signer
from ppia_carrier.store import devices, invitations, verdicts
from tests.support import new_user, operate
from tests.support.verdicts import EXPECTED, api_of, api_url, ca_path, usual_claims


class Bank:
    def __init__(self, carrier, *options):
        self.carrier = carrier
        self.audience = f"https://{secrets.token_hex(4)}.example"
        self.secret = operate(carrier, "app", "add", self.audience, *options)[0]["secret"]

    def post(self, path, body, secret=None):
        headers = {"Authorization": f"Bearer {secret or self.secret}"}
        context = client_context(ca_path(self.carrier))
        url = api_url(self.carrier) + path
        return httpx.post(url, content=body, headers=headers, verify=context, trust_env=False, timeout=60)


@pytest.fixture
def bank(carrier):
    return Bank(carrier, "--manages")


def test_the_list_and_the_audit_log_name_the_application(bank, carrier):
    plain = Bank(carrier)
    rights = {row["audience"]: row["manages"] for row in operate(carrier, "app", "list")}
    assert (rights[bank.audience], rights[plain.audience]) == (True, False)
    user = new_user()
    assert plain.post("/invite", f"user={user}").status_code == 403
    assert bank.post("/invite", f"user={user}").status_code == 200
    [row] = operate(carrier, "audit", user)
    assert (row["event"], row["by"], row["via"]) == ("invite", bank.audience, "application")


def test_the_list_of_devices_has_no_score_or_threshold(bank, owner):
    [row] = bank.post("/devices", f"user={owner.user}").json()["devices"]
    assert row.keys() == {"device", "state", "enrolled", "last_attempt", "due"}


def test_a_request_that_is_malformed_or_too_large_is_refused(bank):
    for body in ("", "user=", "user=a&user=b", '{"user": "a"}', b"user=\xff", "user=%ff"):
        answer = bank.post("/devices", body)
        assert (answer.status_code, answer.json()["error"]) == (400, "invalid_request")
    assert bank.post("/devices", "user=" + "a" * 16384).status_code == 413


def test_only_an_applications_own_requests_spend_its_allowance(own_carrier):
    own_carrier.configure({"limits.per_application_per_minute": 1})
    own_carrier.reload()
    bank = Bank(own_carrier, "--manages")
    assert [bank.post("/devices", "user=a", "wrong").status_code for _ in range(3)] == [401] * 3
    assert bank.post("/devices", "user=a").status_code == 200
    refused = bank.post("/invite", "user=a")
    assert (refused.status_code, refused.headers["Retry-After"]) == (429, "60")
    assert bank.post("/introspect", "token=a").status_code == 200
    assert Bank(own_carrier, "--manages").post("/devices", "user=a").status_code == 200


def test_threads_that_share_kept_keys_follow_a_withdrawal(own_carrier, monkeypatch):
    monkeypatch.setattr(key_cache, "REFRESH_TIMEOUT_SECONDS", 60)  # The machine may be busy.
    api = api_of(own_carrier)
    signer = Signer(own_carrier.folder / "keys" / SIGNING_FILE)
    old = signer.sign(usual_claims())
    assert api.verify(old, **EXPECTED).user == "alice"
    operate(own_carrier, "rotate-key", "--compromised")
    new = signer.sign(usual_claims())
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(lambda _: api.verify(new, **EXPECTED).user, range(4))) == ["alice"] * 4
    with pytest.raises(Denied, match="not in the key set"):
        api.verify(old, **EXPECTED)


def invited_by_the_shop(clerk):
    return clerk.write(invitations.create, "alice", time.time(), 3600, invited_by="shop")


@pytest.mark.parametrize("how", ["replaces", "adds", "revokes first"])
def test_an_applications_invitation_is_stamped_and_keeps_the_stricter_thresholds(clerk, how):
    first = clerk.enrol()
    clerk.write(devices.update, first.id, thresholds={"sites": 5}, watch_thresholds={"sites": 4})
    if how == "revokes first":
        clerk.write(devices.revoke, first, time.time())
    second = clerk.enrol(invited_by_the_shop(clerk), first if how == "replaces" else None)
    assert (second.id == first.id) == (how == "replaces")
    assert (second.thresholds, second.watch_thresholds) == ({"sites": 5}, {"sites": 4})
    assert second.epoch

    by_the_operator = clerk.enrol(previous=second)
    assert (by_the_operator.thresholds, by_the_operator.watch_thresholds, by_the_operator.epoch) == ({}, {}, None)


def test_a_laxer_threshold_is_not_handed_on(clerk):
    first = clerk.enrol()
    clerk.write(devices.update, first.id, thresholds={"sites": 2}, watch_thresholds={"sites": 2})
    second = clerk.enrol(invited_by_the_shop(clerk), first)
    assert (second.thresholds, second.watch_thresholds) == ({}, {})


def test_removing_an_application_withdraws_its_invitations_alone(clerk):
    clerk.write(verdicts.register, "shop", time.time(), manages=True)
    its_own = invited_by_the_shop(clerk)
    the_operators = clerk.invite()
    clerk.write(verdicts.unregister, "shop", time.time())
    with pytest.raises(BadInput, match="withdrawn"):
        clerk.enrol(its_own)
    assert clerk.enrol(the_operators).user == "alice"
