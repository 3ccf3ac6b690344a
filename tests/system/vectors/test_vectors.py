import json

import msgspec
import pytest
import trio

from ppia.decisions.judgement import Budgets, Purpose, Tally, after_password, judge
from ppia.decisions.renewal import TokenId
from ppia.decisions.stamps import stamp
from ppia.errors import BadInput, Denied, ProtocolError
from ppia.features.kinds import AnyShape
from ppia.features.policy import PolicyShape
from ppia.features.policy_file import parse_policy
from ppia.suites import suites_for
from ppia.suites.interface import Pending, Session
from ppia.suites.paillier.arithmetic import element_number
from ppia.suites.ristretto.proof import generator
from ppia.suites.ristretto.suite import element_point, tag_of
from ppia.verdict import KeySet, verify
from ppia.wire import messages as m
from ppia.wire.frames import FrameBuffer
from tests.support.devices import Inline
from tests.system.vectors.make import FOLDER


def cases(pattern):
    found = []
    for path in sorted(FOLDER.glob(pattern)):
        named = {case["name"]: case for case in json.loads(path.read_text(encoding="utf-8"))}
        for name, case in named.items():
            base = named.get(case.get("like"), {})
            merged = {part: base[part] | case.get(part, {}) for part in ("challenge", "response") if part in base}
            found.append(pytest.param(base | case | merged, id=f"{path.stem}: {name}"))
    assert found
    return pytest.mark.parametrize("case", found)


def result_of(work):
    try:
        return work()
    except ProtocolError as error:
        return error.code


def fields(case, part):
    return {name: bytes.fromhex(run) for name, run in case[part].items()}


def suite_of(case):
    [suite] = suites_for(msgspec.convert(case["shape"], PolicyShape)).values()
    return suite


@cases("frames.json")
def test_frames(case):
    buffer = FrameBuffer()
    buffer.feed(bytes.fromhex(case["frame"]))
    assert (
        result_of(lambda: m.to_document(m.from_document(buffer.next_document(), m.MESSAGE_TYPES))["type"])
        == case["result"]
    )


@cases("doubt.json")
def test_doubt(case):
    policy, tally, now, found = parse_policy({"features": {"f": case["feature"]}}), Tally(), 1e9, []
    for step in case["steps"]:
        now += step.get("wait", 0)
        tally = after_password(tally, now) if step.get("after_password") else tally
        scores = [{"f": score} for score in step["scores"]]
        tally, outcome, _ = judge(tally, Purpose.of(step["audience"]), scores, policy, Budgets(), now)
        found.append([outcome, tally.doubt.get("f", 0)])
    assert found == case["result"]


@cases("stamps.json")
def test_stamps(case):
    assert stamp(case["audience"], bytes.fromhex(case["epoch"]), bytes.fromhex(case["salt"])) == case["result"]


@cases("token-ids.json")
def test_token_ids(case, monkeypatch):
    monkeypatch.setattr("secrets.token_bytes", lambda length: bytes.fromhex(case["random"]))
    assert str(TokenId.draw(*(bytes.fromhex(case[key]) for key in ("fingerprint", "epoch", "salt")))) == case["result"]


@cases("tokens.json")
def test_tokens(case):
    expected = {name: case[name] for name in ("audience", "nonce", "user", "stamps", "now")}
    try:
        verify(case["token"], KeySet(case["keys"]), **expected)
        found = ["good", None]
    except Denied as denial:
        found = [denial.code, denial.stamp]
    assert found == case["result"]


@cases("hashes.json")
def test_hashes(case):
    keyed = bytes.fromhex(case.get("key", "")), case.get("feature"), case["input"]
    functions = {
        "ristretto/element": lambda: element_point(*keyed).hex(),
        "ristretto/generator": lambda: generator(case["input"]).hex(),
        "ristretto/tag": lambda: tag_of(bytes.fromhex(case["input"])).hex(),
        "paillier/element": lambda: str(element_number(*keyed)),
    }
    assert functions[case["function"]]() == case["result"]


def prepared(case):
    shape = msgspec.convert(case["feature"], AnyShape)
    try:
        return shape, list(shape.prepare(case["values"]))
    except BadInput:
        return shape, "refused"


@cases("normalisation.json")
def test_normalisation(case):
    assert prepared(case)[1] == case["result"]


@cases("levels.json")
def test_levels(case):
    assert prepared(case)[1] == case["result"]


@cases("slots.json")
def test_slots(case):
    shape, values = prepared(case)
    slots, tags = list(map(sorted, shape.slots(values))), sorted(shape.tags(values))
    assert {"lengths": shape.slot_counts(), "slots": slots, "tags": tags} == case["result"]


@cases("*-step2.json")
def test_step_2(case):
    def respond():
        given = bytes.fromhex(case["key"]), fields(case, "secrets"), Session(bytes(32), bytes(32))
        trio.run(suite_of(case).respond, *given, fields(case, "challenge"), (), Inline())
        return "answered"

    assert result_of(respond) == case["result"]


@cases("*-step3.json")
def test_step_3(case):
    pending = Pending(fields(case, "challenge"), int(case["exponent"]))
    session = Session(bytes.fromhex(case["nonce"]), bytes.fromhex(case["fingerprint"]))
    score = result_of(lambda: trio.run(suite_of(case).score, pending, session, fields(case, "response"), Inline()))
    assert score == case["result"]
