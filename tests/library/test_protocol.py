"""The library: its scores against the plaintext oracle, and what it says of a message that is not right."""

import math
import subprocess
import sys
import time
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ppia.errors import BadInput, PpiaError
from ppia.protocol import Carrier, Device, Policy
from ppia.wire import envelopes
from tests.support import oracle
from tests.support.real_data import SETS, user_files

SUITES = {"ristretto": {}, "paillier": {"suite": "paillier", "paillier_bits": 1024, "insecure": True}}
FEATURES = {
    "sites": {"kind": "set", "size": 4, "at_least": 1},
    "towers": {"kind": "similarity", "similarity": "radius", "radius": 1, "size": 2, "at_least": 2},
    "typing": {"kind": "vector", "length": 2, "max": 3, "at_most": 1},
}
SITES = {"sites": {"kind": "set", "size": 4, "at_least": 2}}
PROFILE = {"sites": ["a.example", "b.example", "c.example"]}
behaviour = st.fixed_dictionaries(
    {
        "sites": st.lists(st.sampled_from("abcdefg"), min_size=1, max_size=6),
        "towers": st.lists(st.integers(-2, 2).map(str), min_size=1, max_size=3),
        "typing": st.just([]) | st.lists(st.integers(0, 3), min_size=2, max_size=2),
    }
)


class Enrolled:
    def __init__(self, policy, profile=PROFILE, carrier=None):
        self.policy = policy
        self.carrier = carrier or Carrier(policy)
        self.device, self.enrolment = Device.enrol(policy, profile)
        self.record = self.carrier.register(self.enrolment)
        self.challenge, self.state = self.carrier.challenge(self.record)

    def check(self, sample):
        challenge, state = self.carrier.challenge(self.record)
        return self.carrier.finish(state, self.device.respond(challenge, sample))


@pytest.fixture(scope="module", params=SUITES)
def owner(request):
    owner = Enrolled(Policy(SITES, **SUITES[request.param]))
    owner.response = owner.device.respond(owner.challenge, PROFILE)
    return owner


def code_of(call, *arguments, **options):
    with pytest.raises(PpiaError) as error:
        call(*arguments, **options)
    return error.value.code


@pytest.mark.parametrize("suite", SUITES)
@settings(max_examples=12)
@given(profile=behaviour, sample=behaviour)
def test_scores_and_decisions_equal_the_oracles(suite, profile, sample):
    result = Enrolled(Policy(FEATURES, needed=2, **SUITES[suite]), profile).check(sample)
    scores = {name: oracle.score(table, profile[name], sample[name]) for name, table in FEATURES.items()}
    passed = [scores["sites"] >= 1, scores["towers"] >= 2, scores["typing"] <= 1]
    assert (result.scores, result.accepted, bool(result)) == (scores, sum(passed) >= 2, sum(passed) >= 2)
    assert result.dissimilarity["sites"] == (1 / scores["sites"] if scores["sites"] else math.inf)
    assert result.dissimilarity["typing"] == scores["typing"]


@pytest.mark.parametrize("name", SETS)
def test_real_users_get_the_oracles_scores(real_data, name):
    """benchmarks/real_data.py does more users, on both suites."""
    values = user_files(real_data, name, 0)
    table = tomllib.loads((real_data / f"{name}.toml").read_text())["features"][name]
    user = Enrolled(Policy.load(real_data / f"{name}.toml"), values["profile"])
    for sample in (values["own"], values["other"]):
        assert user.check(sample).scores == {name: oracle.score(table, values["profile"][name], sample[name])}


def test_everything_can_be_stored_and_a_threshold_changed(owner):
    stricter = {"sites": SITES["sites"] | {"at_least": 3}}
    carrier = Carrier(Policy(stricter, **SUITES[owner.policy._checked.shape.suite]), key=owner.carrier.key)
    challenge, state = carrier.challenge(memoryview(owner.record))
    response = Device.from_bytes(owner.device.to_bytes()).respond(challenge, {"sites": {"a.example", "b.example"}})
    assert [bool(each.finish(state, response)) for each in (owner.carrier, carrier)] == [True, False]


def test_every_damaged_or_misplaced_byte_string_is_named(owner):
    readers = {
        owner.carrier.key: lambda key: Carrier(owner.policy, key),
        owner.device.to_bytes(): Device.from_bytes,
        owner.enrolment: owner.carrier.register,
        owner.record: owner.carrier.challenge,
        owner.challenge: lambda challenge: owner.device.respond(challenge, PROFILE),
        owner.state: lambda state: owner.carrier.finish(state, owner.response),
        owner.response: lambda response: owner.carrier.finish(owner.state, response),
    }
    for data, read in readers.items():
        flipped = data[:20] + bytes([data[20] ^ 1]) + data[21:]
        assert {code_of(read, each) for each in (b"", data[:-1], data + b"x", flipped)} == {"damaged"}
        assert code_of(read, data[:4] + b"\2" + data[5:]) == "version"
        assert code_of(read, data.hex()) == "bad-input"
        assert code_of(read, bytes(envelopes.MAX_BYTES + 1)) == "too-large"
        assert {code_of(read, other) for other in readers if other != data} == {"wrong-kind"}


def test_what_belongs_elsewhere_is_named(owner):
    thief = Enrolled(owner.policy, {"sites": ["x.example", "y.example"]}, owner.carrier)
    elsewhere = Carrier(owner.policy)
    assert code_of(elsewhere.challenge, owner.record) == "foreign"
    assert code_of(elsewhere.finish, owner.state, owner.response) == "foreign"
    assert code_of(owner.carrier.finish, thief.state, owner.response) == "foreign"
    assert code_of(thief.device.respond, owner.challenge, PROFILE) == "bad-seal"
    his_own = thief.device.respond(thief.challenge, {"sites": ["x.example", "y.example"]})
    assert owner.carrier.finish(thief.state, his_own, thief.record)
    assert code_of(owner.carrier.finish, thief.state, his_own, owner.record) == "foreign"

    larger = Enrolled(Policy({"sites": SITES["sites"] | {"size": 5}}))
    assert code_of(owner.carrier.register, larger.enrolment) == "policy-changed"
    assert code_of(owner.device.respond, larger.challenge, PROFILE) == "policy-changed"
    assert code_of(Carrier(larger.policy, owner.carrier.key).challenge, owner.record) == "policy-changed"


@pytest.mark.parametrize("seconds", [3600, -3600])
def test_a_state_expires(owner, monkeypatch, seconds):
    later = time.time() + seconds
    monkeypatch.setattr(time, "time", lambda: later)
    assert code_of(owner.carrier.finish, owner.state, owner.response) == "expired"


def test_a_state_shows_nothing_and_cannot_be_forged(owner):
    state = envelopes.unpack(owner.state, envelopes.State, owner.carrier._secret)
    assert state.exponents["sites"][-16:] not in owner.state
    for forged in (envelopes.pack(state), envelopes.pack(state, bytes(32))):
        assert code_of(owner.carrier.finish, forged, owner.response) == "foreign"


def test_a_binding_is_part_of_the_proof():
    owner = Enrolled(Policy(SITES))
    challenge, state = owner.carrier.challenge(owner.record, binding=b"this session")
    assert owner.carrier.finish(state, owner.device.respond(challenge, PROFILE, binding=b"this session"))
    relayed = owner.device.respond(challenge, PROFILE, binding=b"another session")
    assert code_of(owner.carrier.finish, state, relayed) == "binding"
    answer = envelopes.unpack(relayed, envelopes.Response)
    claimed = envelopes.unpack(state, envelopes.State, owner.carrier._secret).binding
    relabelled = envelopes.pack(envelopes.Response(answer.nonce, claimed, answer.features))
    assert code_of(owner.carrier.finish, state, relabelled) == "bad-proof"


def test_paillier_refuses_a_binding():
    owner = Enrolled(Policy(SITES, **SUITES["paillier"]))
    assert code_of(owner.carrier.challenge, owner.record, binding=b"x") == "bad-input"
    assert code_of(owner.device.respond, owner.challenge, PROFILE, binding=b"x") == "bad-input"


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Policy({"sites": {"kind": "set", "size": 4}}), "at_least"),
        (lambda: Policy(SITES, suit="paillier"), "suite"),
        (lambda: Device.enrol(Policy(SITES), {"sites": ["a.example"]}), "never pass"),
        (lambda: Device.enrol(Policy(SITES), {"site": ["a.example"]}), "sites"),
        (lambda: Device.enrol(Policy(SITES), {"sites": "a.example"}), "list"),
        (lambda: Device.enrol(Policy(SITES), ["a.example"]), "dict"),
    ],
)
def test_a_mistake_is_named(call, words):
    with pytest.raises(BadInput, match=words):
        call()


def test_the_example_in_the_docstring_needs_no_event_loop_network_or_process():
    script = """
import re, sys, textwrap
from ppia.protocol import *
exec(textwrap.dedent("".join(re.findall(r"(?m)^    .*\\n", sys.modules["ppia.protocol"].__doc__))))
print(result.scores, *{"trio", "asyncio", "socket", "ssl", "multiprocessing", "click"} & sys.modules.keys())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "{'sites': 2}\n"
