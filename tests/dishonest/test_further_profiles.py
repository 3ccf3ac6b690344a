"""A further profile is never easier to get than a verdict, and a device gains nothing by playing with its profiles."""

import secrets

import pytest
from msgspec.structs import replace

from ppia.device import authentication
from ppia.device.enrolment import set_up_profile
from ppia.errors import PpiaError
from ppia.wire import messages as m
from tests.devices import Device, Inline
from tests.support import operate, start_carrier

POLICY = '[features.sites]\nkind = "set"\nsize = 6\nat_least = 4\nprofile_at_least = 5\n'


def sample(letters):
    return {"sites": [f"{letter}.example" for letter in letters]}


@pytest.fixture(scope="module")
def carrier(shared_sandbox):
    carrier = start_carrier(shared_sandbox, POLICY, {"lockout.attempts": 3, "lockout.first": "1h"})
    yield carrier
    carrier.stop()


@pytest.fixture
async def device(carrier):
    return await Device.enrol(carrier, sample("abcdef"))


async def propose(device, letters, *, shown=None, spoil=lambda record: record):
    first, values, name = device.credentials.profile, device.values(sample(letters)), secrets.token_hex(8)
    key, own, record = await set_up_profile(first.shape, values, Inline())
    shown = device.values(sample(shown or letters))
    answer = await authentication.propose(device.credentials, name, spoil(record), shown, Inline())
    further = device.credentials.further | {name: replace(first, prf_key=key, secrets=own)}
    device.credentials = replace(device.credentials, further=further)
    return answer


async def passes(device, letters):
    return isinstance(await device.authenticate(sample(letters)), m.Accept)


async def test_one_that_would_only_earn_a_verdict_waits_and_counts_for_nothing_until_it_is_approved(device):
    assert not (await propose(device, "abcdxy")).added
    assert not await passes(device, "cdxy")
    operate(device.carrier, "approve", device.id)
    assert await passes(device, "cdxy")


async def test_one_that_is_denied_is_gone(device):
    await propose(device, "uvwxyz")
    operate(device.carrier, "approve", device.id, "--deny")
    assert not await passes(device, "uvwxyz")
    with pytest.raises(PpiaError):
        operate(device.carrier, "approve", device.id)


async def test_the_first_profile_stays_and_there_are_never_more_than_three(device):
    for letters in ("abcdeg", "abcdgh", "abcghi"):
        answer = await propose(device, letters)
        assert answer.added
    async with device.challenged() as (_, challenge):
        assert list(challenge.further) == answer.kept == list(device.credentials.further)[1:]
    assert await passes(device, "cdef")


async def test_proposals_are_guesses_and_an_admitted_one_forgives_none(device):
    await propose(device, "uvwxyz")
    await propose(device, "tuvwxy")
    assert (await propose(device, "abcdeg")).added
    assert not await passes(device, "uvwxyz")
    assert isinstance(await propose(device, "abcdeh"), m.Locked)
    assert isinstance(await device.authenticate(sample("abcdef")), m.Locked)


async def test_scores_against_two_profiles_do_not_add_up(device):
    await propose(device, "uvwxyz")
    operate(device.carrier, "approve", device.id)
    assert not await passes(device, "abcxyz")
    assert device.attempts()[-1]["scores"] == {"sites": 3}


@pytest.mark.parametrize("cheat", ["swapped", "copied", "invented"])
async def test_an_answer_for_one_profile_is_worth_nothing_for_another(device, cheat):
    await propose(device, "abcdeg")
    async with device.challenged() as (channel, challenge):
        honest = await device.respond(challenge, sample("abcdeg"))
        [(name, further)] = honest.further.items()
        forged = {
            "swapped": m.Response(further, {name: honest.features}),
            "copied": m.Response(honest.features, {name: honest.features}),
            "invented": m.Response(honest.features, {"0" * 16: further}),
        }
        await channel.send(forged[cheat])
        with pytest.raises(PpiaError):
            await channel.receive()
    assert device.attempts()[-1]["decision"] == "refused"


@pytest.mark.parametrize("spoil", [lambda record: {}, lambda record: {"other": record["sites"]}])
async def test_a_record_of_no_known_feature_is_refused(device, spoil):
    with pytest.raises(PpiaError):
        await propose(device, "abcdeg", spoil=spoil)
    assert (await authentication.ask_standing(device.credentials)).provisions.further == []


async def test_the_known_limit_a_device_that_holds_a_passing_sample_can_store_another_than_it_shows(device):
    """docs/security.md says so. It needs what earns a verdict already, and the operator hears of it."""
    assert not (await propose(device, "uvwxyz", shown="abcdxy")).added
    assert (await propose(device, "uvwxyz", shown="abcdef")).added
    assert [row["state"] for row in operate(device.carrier, "audit", device.id) if row["event"] == "profile"][
        -1
    ] == "added"
