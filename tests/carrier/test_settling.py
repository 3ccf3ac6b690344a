"""Alarms that settle and escalate at a real carrier, as its operator sees them."""

import pytest

from ppia.device.authentication import ask_standing
from tests.support import eventually, operate, start_carrier
from tests.support.devices import Device
from tests.support.events import WATCH, news

POLICY = '[features.sites]\nkind = "set"\nsize = 6\nat_least = 4\nprofile_at_least = 5\nsettle_at_least = 6\n'


def sample(letters):
    return {"sites": [f"{letter}.example" for letter in letters]}


@pytest.fixture(scope="module")
def carrier(shared_sandbox):
    return start_carrier(shared_sandbox, POLICY, {"answer_within": "10m"})


async def tell(device, *items):
    return await ask_standing(device.credentials, None, news=items)


async def lock_and_type(device, letters):
    await device.authenticate(sample("uvwxyz"), WATCH)
    await tell(device, news(1, tells_opening=True), news(2, "opened", seconds=9))
    for _ in range(4):
        await device.authenticate(sample(letters), WATCH)


def listed(carrier, *arguments):
    return [(row["device"], row["state"], row["because"], row["by"]) for row in operate(carrier, "alarms", *arguments)]


async def test_only_an_approved_profile_settles_and_a_report_and_a_mark_overrule_that(carrier, monkeypatch):
    self_admitted, approved = [await Device.enrol(carrier, sample("abcdef")) for _ in range(2)]
    for device in (self_admitted, approved):
        assert (await device.propose(sample("abcdeg"))).added
    operate(carrier, "approve", approved.id)
    for device in (self_admitted, approved):
        await lock_and_type(device, "abcdeg")
    eventually(lambda: listed(carrier, "--state", "settled"))
    assert listed(carrier) == [(self_admitted.id, "open", None, None), (approved.id, "settled", "rhythm", None)]

    await tell(approved, news(3, "report"))
    assert listed(carrier, approved.user, "--since", "1h") == [(approved.id, "escalated", "owner", approved.user)]
    monkeypatch.setenv("SUDO_USER", "olga")
    operate(carrier, "mark", operate(carrier, "alarms", approved.id)[0]["id"], "owner")
    assert listed(carrier, approved.id) == [(approved.id, "settled", "operator", "olga")]
    assert listed(carrier, "--since", "2999-01-01") == []
