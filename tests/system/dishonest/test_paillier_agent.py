"""A modified `paillier` device against the real carrier: what the repairs stop, and the one thing that they do not."""

import secrets

import pytest

from ppia.suites.paillier import arithmetic
from ppia.suites.paillier.arithmetic import element_number
from tests.support import OWNER, PROFILE
from tests.support.devices import Device, Inline
from tests.support.forger import pieces
from tests.system.dishonest.cheating import copied_record, outcome

WIDTH = 128


@pytest.fixture
async def device(paillier_carrier):
    return await Device.enrol(paillier_carrier)


def numbers(run, width=WIDTH):
    return [int.from_bytes(piece) for piece in pieces(run, width)]


def triples(make, feature="sites"):
    """`make(n, E, M)` gets the challenge's numbers, and returns the triples (A, Υ, C) to send."""

    def forge(challenge, honest):
        fields = challenge.features[feature]
        made = make(int.from_bytes(fields["n"]), numbers(fields["E"], 2 * WIDTH), numbers(fields["M"]))
        widths = {"A": 2 * WIDTH, "Y": WIDTH, "C": WIDTH}
        return {
            feature: {
                name: b"".join(triple[part].to_bytes(width) for triple in made)
                for part, (name, width) in enumerate(widths.items())
            }
        }

    return forge


def evaluations(device, feature, elements):
    def forge(challenge, honest):
        fields, own = challenge.features[feature], device.credentials.profile.secrets[feature]
        made = arithmetic.evaluate(*(int.from_bytes(own[name]) for name in "ndR"), fields["E"], fields["M"], elements)
        return {feature: {name: b"".join(triple[part] for triple in made) for part, name in enumerate("AYC")}}

    return forge


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda n, E, M: [(1, x, x) for x in range(2, 7)], id="(1, x, x)"),
        pytest.param(lambda n, E, M: [(1, x, n - x) for x in range(2, 7)], id="(1, x, -x)"),
        pytest.param(lambda n, E, M: [(n * n - 1, x, n - x) for x in range(2, 7)], id="(-1, x, -x)"),
        pytest.param(lambda n, E, M: [(0, 1, 0)] * 5, id="zeros"),
        pytest.param(lambda n, E, M: [(E[0], 0, 1)] * 5, id="no inverse"),
    ],
)
async def test_forged_triples_are_refused(device, make):
    assert await outcome(device, triples(make)) == "bad-value"


async def test_the_carriers_own_step_1_values_score_nothing(device):
    def echo(n, E, M):
        return [
            (E[0], M[0], M[1]),
            (E[1], 1, M[1]),
            (E[2], M[2], 1),
            (E[3], 1, E[3] % n),
            (pow(E[4], n, n * n), 1, M[4]),
        ]

    assert (await outcome(device, triples(echo)))["sites"] == 0


@pytest.mark.parametrize(
    ("feature", "count", "code"),
    [("sites", 6, "bad-length"), ("typing", 13, "bad-length"), ("sites", 500, "too-large")],
)
async def test_an_oversized_sample_is_refused(device, feature, count, code):
    forge = triples(lambda n, E, M: [(E[0], M[0], M[0])] * count, feature)
    assert await outcome(device, forge) == code


async def test_more_matches_than_the_vector_has_elements_are_refused(device):
    assert await outcome(device, evaluations(device, "typing", [1] * 12)) == "bad-value"


async def test_a_replayed_response_scores_nothing(device):
    recorded = {}
    assert (await outcome(device, lambda challenge, honest: recorded.update(honest) or {}, OWNER))["sites"] == 3
    assert (await outcome(device, lambda challenge, honest: recorded))["sites"] == 0


async def test_a_copied_database_scores_nothing(paillier_carrier, tmp_path, monkeypatch):
    made, run = [], Inline.run

    async def recording(*arguments):
        made.append(await run(*arguments))
        return made[-1]

    monkeypatch.setattr(Inline, "run", recording)
    device = await Device.enrol(paillier_carrier)

    def answer_from(record):
        known = numbers(record["E"], 2 * WIDTH)
        return triples(lambda n, E, M: [(pow(E[i], n, n * n), 1, known[i] % n) for i in range(5)])

    _, stored = copied_record(paillier_carrier, device.credentials.identity.key_fingerprint, tmp_path)
    assert (await outcome(device, answer_from(stored.features["sites"])))["sites"] == 0
    # The record as the paper would store it does answer, so the attempt above was the right one.
    as_sent = next(each.record for each in made[1:] if each.record["n"] == stored.features["sites"]["n"])
    assert (await outcome(device, answer_from(as_sent)))["sites"] == 5


async def test_the_documented_limit_one_known_element_repeated_earns_a_full_score(device):
    known = element_number(device.credentials.profile.prf_key, "sites", PROFILE["sites"][0])
    assert (await outcome(device, evaluations(device, "sites", [known] * 5)))["sites"] == 5
    assert (await outcome(device, evaluations(device, "sites", [secrets.randbits(64)] * 5)))["sites"] == 0


async def test_the_documented_limit_a_vector_can_be_matched_knowing_nothing(device):
    """The first pair is a root of nearly every profile, and the challenge's length gives the number to send."""

    def forge(challenge, honest):
        degree = len(challenge.features["typing"]["M"]) // WIDTH - 1
        return evaluations(device, "typing", [1] * degree)(challenge, honest)

    assert (await outcome(device, forge))["typing"] == 0
