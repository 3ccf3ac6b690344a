"""A dishonest carrier against the real agent, which must answer nothing but its own enrolled profile."""

import pytest

from ppia.errors import Unavailable
from tests.support import OWNER, PAILLIER, POLICY, PROFILE, SITES_POLICY, start_carrier
from tests.support.forger import G, add, pieces, times
from tests.system.dishonest.impostor import Impostor

WITH_TWIN = POLICY + SITES_POLICY.replace("sites", "twin")


@pytest.fixture(scope="module")
def impostors(shared_sandbox, tmp_path_factory):
    made = {}
    for suite, header in (("ristretto", ""), ("paillier", PAILLIER)):
        carrier = start_carrier(shared_sandbox, header + WITH_TWIN)
        profile = PROFILE | {"twin": PROFILE["sites"]}
        made[suite] = Impostor(shared_sandbox, carrier, profile, tmp_path_factory.mktemp(suite))
        carrier.stop()
    yield made
    for impostor in made.values():
        impostor.agent.stop()


async def refusal(impostor, tamper):
    challenge = await impostor.honest_challenge()
    tamper(challenge)
    reply, told = await impostor.present(challenge, OWNER)
    assert reply["type"] == "error"
    assert isinstance(told, Unavailable)
    assert told.code == reply["code"]
    return reply["code"]


def slots(field, change, width=32, feature="sites"):
    def tamper(challenge):
        fields = challenge["features"][feature]
        fields[field] = b"".join(change(pieces(fields[field], width)))

    return tamper


@pytest.mark.parametrize("suite", ["ristretto", "paillier"])
async def test_an_honest_challenge_is_answered(impostors, suite):
    reply, told = await impostors[suite].present(await impostors[suite].honest_challenge(), OWNER)
    assert (reply["type"], told.decision) == ("response", "reject")


@pytest.mark.parametrize(
    ("tamper", "code"),
    [
        pytest.param(slots("U", lambda U: [times(2, U[0]), *U[1:]]), "bad-seal", id="marked by a factor"),
        pytest.param(slots("U", lambda U: [*U[:-1], add(U[-1], G)]), "bad-seal", id="marked by a term"),
        pytest.param(slots("U", lambda U: [U[1], U[0], *U[2:]]), "bad-seal", id="swapped"),
        pytest.param(slots("U", lambda U: [U[0]] * 5), "bad-seal", id="one slot in every place"),
        pytest.param(slots("U", lambda U: U[1:]), "bad-length", id="dropped"),
        pytest.param(slots("U", lambda U: [G, *U[1:]]), "bad-seal", id="dropped and filled"),
        pytest.param(slots("U", lambda U: [bytes(32), *U[1:]]), "bad-value", id="the identity"),
        pytest.param(slots("U", lambda U: [U[-1], *U[1:-1], U[0]], feature="places"), "bad-seal", id="between lists"),
        pytest.param(slots("U", lambda U: [*U[:-1], G], feature="places"), "bad-seal", id="in the last list"),
        pytest.param(slots("Z", lambda Z: [G]), "bad-seal", id="another seal"),
    ],
)
async def test_a_changed_slot_is_not_answered(impostors, tamper, code):
    assert await refusal(impostors["ristretto"], tamper) == code


def powers_of_one_plus_n(challenge):
    """The published way to read the sample: values whose logarithms are easy."""
    fields = challenge["features"]["sites"]
    n = int.from_bytes(fields["n"])
    fields["E"] = b"".join((1 + (i == 1) * n).to_bytes(256) for i in range(6))
    fields["Z"] = (1 + n).to_bytes(256)


def squared_coefficient(challenge):
    square = int.from_bytes(challenge["features"]["sites"]["n"]) ** 2
    slots("E", lambda E: [pow(int.from_bytes(E[0]), 2, square).to_bytes(256), *E[1:]], 256)(challenge)


def own_modulus(challenge):
    """All ones satisfy the seal under any modulus, so only the pinned n stops this."""
    one = (1).to_bytes(256)
    challenge["features"]["sites"] |= {"n": (2**1024 - 105).to_bytes(128), "E": one * 6, "Z": one}


def shorter_vector(challenge):
    slots("E", lambda E: E[:-1], 256, "typing")(challenge)
    slots("M", lambda M: M[:-1], 128, "typing")(challenge)


@pytest.mark.parametrize(
    ("tamper", "code"),
    [
        (powers_of_one_plus_n, "bad-seal"),
        (squared_coefficient, "bad-seal"),
        (own_modulus, "bad-seal"),
        (shorter_vector, "bad-seal"),
        pytest.param(slots("E", lambda E: [E[1], E[0], *E[2:]], 256), "bad-seal", id="swapped"),
        pytest.param(slots("E", lambda E: E[1:], 256), "bad-length", id="dropped"),
        pytest.param(slots("E", lambda E: [bytes(256), *E[1:]], 256), "bad-value", id="not a unit"),
        pytest.param(slots("M", lambda M: [M[1], M[0], *M[2:]], 128), "bad-seal", id="other masks"),
    ],
)
async def test_the_carriers_own_step_1_values_are_not_answered(impostors, tamper, code):
    assert await refusal(impostors["paillier"], tamper) == code


@pytest.mark.parametrize("suite", ["ristretto", "paillier"])
@pytest.mark.parametrize(
    ("tamper", "code"),
    [
        pytest.param(lambda c: c["features"].update(sites=c["features"]["twin"]), "bad-seal", id="another's record"),
        pytest.param(lambda c: c.update(policy="another"), "policy-changed", id="policy"),
        pytest.param(lambda c: c["features"].pop("twin"), "policy-changed", id="a feature less"),
        pytest.param(lambda c: c["features"].update(wifi=c["features"]["twin"]), "policy-changed", id="a feature more"),
        pytest.param(
            lambda c: c.update(suite="paillier" if c["suite"] == "ristretto" else "ristretto"),
            "policy-changed",
            id="suite",
        ),
    ],
)
async def test_another_record_policy_or_suite_is_not_answered(impostors, suite, tamper, code):
    assert await refusal(impostors[suite], tamper) == code


@pytest.mark.parametrize("suite", ["ristretto", "paillier"])
async def test_the_same_challenge_twice_gives_unrelated_answers(impostors, suite):
    challenge = await impostors[suite].honest_challenge()
    seen = []
    for _ in range(2):
        reply, _ = await impostors[suite].present(challenge, OWNER)
        seen.append(
            {piece for fields in reply["features"].values() for run in fields.values() for piece in pieces(run, 16)}
        )
    assert seen[0]
    assert not seen[0] & seen[1]


async def test_an_accept_without_a_challenge_is_no_accept(impostors):
    reply, told = await impostors["ristretto"].present({"type": "accept", "token": "a.b.c"}, OWNER)
    assert reply["code"] == told.code == "out-of-order"
