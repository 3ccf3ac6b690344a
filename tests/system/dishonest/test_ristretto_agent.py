"""A modified device against the real carrier. It holds the device's keys, and knows at most one site of the profile."""

import pytest

from ppia.lab.trial.sandbox import UNLIMITED
from tests.support import OWNER, PROFILE, SITES_POLICY, forger, start_carrier
from tests.support.devices import Device
from tests.support.forger import ORDER, G, add, pieces, subtract, times
from tests.system.dishonest.cheating import copied_record, keys_of, outcome

POLICY = f"""{SITES_POLICY}
{SITES_POLICY.replace("sites", "twin")}
[features.places]
kind = "similarity"
similarity = "grid"
size = 1
at_least = 1
"""
ENROLLED = {"sites": PROFILE["sites"], "twin": PROFILE["sites"], "places": ["7,7"]}
LENGTHS = {"sites": [5], "twin": [5], "places": [9, 5]}
TAGS = {"sites": 5, "twin": 5, "places": 1}
KNOWN = PROFILE["sites"][0]


@pytest.fixture(scope="module")
def carrier(shared_sandbox):
    carrier = start_carrier(shared_sandbox, POLICY, UNLIMITED)
    yield carrier
    carrier.stop()


@pytest.fixture
async def device(carrier):
    return await Device.enrol(carrier, ENROLLED)


def forged(device, feature="sites", guesses=(KNOWN,), *, bind=lambda *binding: binding, **cheats):
    def forge(challenge, honest):
        key = device.credentials.profile.prf_key
        points = [guess if isinstance(guess, bytes) else forger.element(key, feature, guess) for guess in guesses]
        binding = bind(challenge.nonce, device.credentials.identity.key_fingerprint, feature)
        U = challenge.features[feature]["U"]
        return {feature: forger.answer(binding, U, LENGTHS[feature], points, TAGS[feature], **cheats)}

    return forge


def altered(field, change, feature="sites"):
    return lambda challenge, honest: {feature: honest[feature] | {field: change(honest[feature][field])}}


async def test_the_second_implementation_earns_the_plaintext_scores(device):
    assert (await outcome(device, forged(device, guesses=OWNER["sites"])))["sites"] == 3
    assert (await outcome(device, forged(device, "places", ["7,7"])))["places"] == 2
    assert (await outcome(device, forged(device, "places", ["8,6"])))["places"] == 1


async def test_one_element_counts_once_however_it_is_repeated(device):
    assert await outcome(device, forged(device, guesses=[KNOWN] * 5)) == "bad-value"
    point = forger.element(device.credentials.profile.prf_key, "sites", KNOWN)
    multiples = [times(factor, point) for factor in range(1, 6)]
    assert (await outcome(device, forged(device, guesses=multiples)))["sites"] == 1


@pytest.mark.parametrize(
    "change",
    [
        pytest.param(lambda V: [V[0], V[0], *V[2:]], id="copied"),
        pytest.param(lambda V: [V[0]] * len(V), id="copied over all"),
        pytest.param(lambda V: [times(2, V[0]), *V[1:]], id="rescaled"),
        pytest.param(lambda V: [times(2, each) for each in V], id="all rescaled"),
        pytest.param(lambda V: [times(i, V[0]) for i in range(1, 6)], id="multiples of one"),
        pytest.param(lambda V: [add(V[0], V[1]), *V[1:]], id="combined"),
        pytest.param(lambda V: [add(V[0], V[2]), subtract(V[1], V[2]), *V[2:]], id="combined, with the same sum"),
    ],
)
async def test_a_slot_cannot_be_changed(device, change):
    assert await outcome(device, forged(device, change=change)) == "bad-proof"


@pytest.mark.parametrize("field", ["V", "C", "D", "K"])
async def test_identity_and_non_canonical_points_are_refused(device, field):
    for change in (
        lambda run: bytes(32) + run[32:],
        lambda run: run[:-1] + bytes([run[-1] | 128]),
        lambda run: (2**255 - 17).to_bytes(32, "little") + run[32:],
    ):
        assert await outcome(device, altered(field, change)) == "bad-value"


async def test_r_of_zero_is_refused(device):
    def forge(challenge, honest):
        tags = b"".join(sorted([forger.tag(bytes(32)), *pieces(honest["sites"]["tags"], 16)[1:]]))
        return {"sites": honest["sites"] | {"V": bytes(5 * 32), "K": bytes(32), "tags": tags}}

    assert await outcome(device, forge) == "bad-value"


def plus(amount, index=0):
    def change(run):
        scalars = pieces(run)
        number = int.from_bytes(scalars[index], "little") + amount
        scalars[index] = number.to_bytes(32, "little")
        return b"".join(scalars)

    return change


@pytest.mark.parametrize("field", ["c", "s", "sb", "sv"])
async def test_zero_and_oversized_scalars_are_refused(device, field):
    assert await outcome(device, altered(field, lambda run: bytes(32) + run[32:])) == "bad-value"
    assert await outcome(device, altered(field, plus(ORDER))) == "bad-value"  # the right value, modulo the order


@pytest.mark.parametrize(
    ("field", "change"),
    [
        *((field, lambda run: add(run[:32], G) + run[32:]) for field in "VCDK"),
        *((field, lambda run: run[:-32] + add(run[-32:], G)) for field in "VCD"),
        ("c", plus(1)),
        *(("s", plus(1, index)) for index in range(4)),
        *((field, plus(1, index)) for field in ("sb", "sv") for index in (0, -1)),
    ],
)
async def test_each_field_of_the_proof_is_checked(device, field, change):
    assert await outcome(device, altered(field, change)) == "bad-proof"


async def test_the_proof_of_every_list_is_checked(device):
    assert await outcome(device, altered("sv", plus(1, -1), "places")) == "bad-proof"


async def test_the_lists_of_one_feature_must_share_r(device):
    forge = forged(device, "places", ["7,7"], r_of_list=lambda r, weight: r * weight)
    assert await outcome(device, forge) == "bad-proof"


@pytest.mark.parametrize(("count", "code"), [(4, "bad-length"), (6, "bad-length"), (5000, "too-large")])
async def test_the_policy_fixes_the_number_of_tags(device, count, code):
    tags = b"".join(index.to_bytes(16) for index in range(count))
    assert await outcome(device, altered("tags", lambda _: tags)) == code


async def test_an_unknown_feature_is_refused(device):
    assert await outcome(device, lambda challenge, honest: {"other": honest["sites"]}) == "bad-length"


async def test_a_response_answers_only_its_own_challenge(device):
    recorded = {}
    scores = await outcome(device, lambda challenge, honest: recorded.update(honest) or {}, ENROLLED)
    assert scores == {"sites": 5, "twin": 5, "places": 2}
    await outcome(device, lambda challenge, honest: {})
    assert await outcome(device, lambda challenge, honest: recorded) == "bad-proof"
    other = await Device.enrol(device.carrier, ENROLLED)
    assert await outcome(other, lambda challenge, honest: recorded) == "bad-proof"


async def test_a_response_cannot_move_to_another_feature(device):
    assert await outcome(device, lambda challenge, honest: {"twin": honest["sites"]}, ENROLLED) == "bad-proof"


@pytest.mark.parametrize(
    "bind",
    [
        pytest.param(lambda nonce, key, feature: (bytes(32), key, feature), id="session"),
        pytest.param(lambda nonce, key, feature: (nonce, bytes(32), feature), id="device"),
        pytest.param(lambda nonce, key, feature: (nonce, key, "twin"), id="feature"),
    ],
)
async def test_a_proof_of_the_right_slots_is_still_bound_to_its_place(device, bind):
    assert await outcome(device, forged(device, bind=bind)) == "bad-proof"


async def test_a_copied_database_scores_nothing_without_the_key_files(device, tmp_path):
    _, record = copied_record(device.carrier, device.credentials.identity.key_fingerprint, tmp_path)
    stored = pieces(record.features["sites"]["T"])
    assert (await outcome(device, forged(device, guesses=stored)))["sites"] == 0
    # Nor can guesses be tried on it.
    assert forger.element(device.credentials.profile.prf_key, "sites", KNOWN) not in stored

    # The documented limit, which also shows that the attempt above was the right one.
    kappa = int.from_bytes(keys_of(device.carrier).kappa(record.enrolment, "sites"), "little")
    unblinded = [times(pow(kappa, -1, ORDER), slot) for slot in stored]
    assert (await outcome(device, forged(device, guesses=unblinded)))["sites"] == 5


async def test_a_refused_response_costs_a_guess(device):
    await outcome(device, altered("c", plus(1)))
    assert [(row["decision"], row["reason"]) for row in device.attempts()] == [("refused", "bad-proof")]
    assert device.row()["failures"] == 1
