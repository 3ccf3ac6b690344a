"""A further profile is never easier to get than a verdict, and a device gains nothing by playing with its profiles."""

import jwt
import pytest

from ppia.device import authentication
from ppia.errors import BadInput, PpiaError
from ppia.wire import messages as m
from tests.support import operate, start_carrier
from tests.support.devices import Device
from tests.support.events import WATCH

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


async def propose(device, letters, *, shown=None, **options):
    return await device.propose(sample(letters), shown=sample(shown or letters), **options)


async def stamp_of(device):
    verdict = await device.authenticate(sample("abcdef"))
    return jwt.decode(verdict.token, options={"verify_signature": False}).get("stamped", {}).get("stamp")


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
    operate(device.carrier, "approve", device.id, answer.kept[0])
    async with device.challenged(begin=WATCH) as (_, challenge):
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
    operate(device.carrier, "approve", device.id)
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


async def test_a_modified_devices_own_typing_serves_the_watch_but_earns_no_verdict_until_it_is_approved(device):
    """Nothing ties the stored profile to the sample that the device shows."""
    assert (await propose(device, "uvwxyz", shown="abcdef")).added
    [name] = device.credentials.further
    assert isinstance(await device.authenticate(sample("uvwxyz"), WATCH), m.Accept)
    assert not await passes(device, "uvwxyz")
    assert device.row()["profiles"] == {name: "watch-only"}

    operate(device.carrier, "approve", device.id)
    assert await passes(device, "uvwxyz")
    assert device.row()["profiles"] == {name: "approved"}
    added = [row for row in operate(device.carrier, "events", "--type", "profile-added") if row["device"] == device.id]
    assert [row["approved"] for row in added] == [False, True]


async def test_a_refused_proposal_stamps_the_device_and_an_admitted_one_does_not(device):
    assert (await propose(device, "abcdeg")).added
    assert await stamp_of(device) is None
    assert not (await propose(device, "uvwxyz")).added
    assert await stamp_of(device)


async def test_an_admitted_one_that_is_denied_leaves_the_watch_and_stamps_the_device(device):
    await propose(device, "uvwxyz", shown="abcdef")
    operate(device.carrier, "approve", device.id, "--deny")
    assert await stamp_of(device)
    assert isinstance(await device.authenticate(sample("uvwxyz"), WATCH), m.Reject)


async def test_a_second_proposal_cannot_pass_for_the_one_that_the_operator_saw(device):
    await propose(device, "abcdxy")
    alarm = m.News(1, 2**40, "alarm", decided_by="agent", lock="locked")  # The carrier takes a future time as now.
    await authentication.ask_standing(device.credentials, news=[alarm])
    [seen] = operate(device.carrier, "profiles", device.id)
    assert (seen["state"], seen["scores"], seen["thresholds"]) == ("waiting", {"sites": 4}, {"sites": 4})
    assert (seen["proposed"], seen["alarm_before"]) == (device.attempts()[-1]["time"], None)

    await propose(device, "uvwxyz")
    with pytest.raises(PpiaError, match="already proposed a profile of that name"):
        await propose(device, "uvwxyz", name=seen["profile"])
    with pytest.raises(BadInput, match="give the profile's name"):
        operate(device.carrier, "approve", device.id)
    with pytest.raises(BadInput, match="has taken the place"):
        operate(device.carrier, "approve", device.id, seen["profile"])

    [second] = operate(device.carrier, "profiles", device.id)
    assert (second["state"], second["scores"]) == ("waiting", {"sites": 0})
    operate(device.carrier, "mark", second["alarm_before"]["id"], "stranger")
    assert operate(device.carrier, "profiles", device.id)[0]["alarm_before"]["mark"] == "stranger"
