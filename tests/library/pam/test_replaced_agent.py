"""The user owns the agent, and can put any program in its place."""

import time

import pytest

from ppia.features.policy_file import load_policy
from ppia.pam.config import DEFAULT_TIMEOUT
from ppia.suites import suites_for
from ppia.wire.budget import authentication_seconds, total_cost
from ppia.wire.local import MARGIN_SECONDS
from ppia_agent.evidence.sampler import SAMPLE_TIMEOUT
from ppia_agent.keyring import RECOVERY_SECONDS
from tests.support import POLICY
from tests.support.pam_machine import CONFIG
from tests.support.stand_in import accept, result
from tests.support.verdicts import Issuer

BAIT = "Type your password\x1b[2J\nhere:"


def test_it_cannot_sign_its_own_verdict(machine, agent, tmp_path):
    own = Issuer(tmp_path)
    agent.answer = lambda request: [accept(request, own.token(aud=request["audience"], nonce=request["nonce"]))]
    assert machine.attempt().refused_for("not in the key set")


def test_a_ticket_is_no_accept_and_one_for_another_sign_in_leaves_no_stamp(machine, agent, issuer):
    def ticket(request):
        sign_in = {"sub": "alice", "aud": request["audience"], "nonce": request["nonce"], "stamp": "a"}
        return issuer.token(sub=None, aud=None, nonce=None, ticket=sign_in)

    agent.answer = lambda request: [result(request, decision="reject", token=ticket(request | {"nonce": "n-1"}))]
    assert machine.attempt().refused_for("another nonce")
    assert not machine.pending()
    agent.answer = lambda request: [accept(request, ticket(request))]
    assert machine.attempt().refused_for("did not recognise")
    agent.answer = lambda request: [result(request, decision="locked", retry_after=60, token=ticket(request))]
    assert machine.attempt().refused_for("locked out")
    assert machine.pending()


def test_it_cannot_choose_the_nonce(machine, agent, issuer):
    agent.answer = lambda request: [accept(request | {"nonce": "n-1"}, issuer.token(aud=request["audience"]))]
    assert machine.attempt().refused_for("another nonce")


@pytest.mark.parametrize(
    "answer",
    [
        lambda request, issuer: {"type": "error", "code": BAIT, "detail": BAIT, "status": 0},
        lambda request, issuer: {"type": "error", "code": "revoked", "detail": BAIT, "status": 1},
        lambda request, issuer: result(request, decision="reject", warnings=[BAIT]),
        lambda request, issuer: result(request, decision="reject", reason=BAIT),
        lambda request, issuer: result(request, decision="locked", retry_after=2**64 - 1, warnings=[BAIT]),
        lambda request, issuer: accept(request, BAIT),
        lambda request, issuer: accept(request, issuer.token(aud=BAIT)),
        lambda request, issuer: BAIT.encode(),
    ],
    ids=["error", "known-error", "reject", "reason", "locked", "token", "claim", "no-frame"],
)
def test_none_of_its_text_is_shown(machine, agent, issuer, answer):
    agent.answer = lambda request: [answer(request, issuer)]
    admitted, shown, _ = machine.attempt()
    assert not admitted
    assert shown.startswith("ppia: ")
    assert shown.isprintable()
    assert "password" not in shown
    assert "internal" not in shown


@pytest.mark.parametrize(("reason", "advice"), [("type-on", "type on"), ("no-evidence", "see 'ppia status'")])
def test_too_little_evidence_is_explained_in_the_helpers_own_words(machine, agent, reason, advice):
    agent.answer = lambda request: [result(request, decision="reject", reason=reason, warnings=[BAIT])]
    outcome = machine.attempt()
    assert outcome.refused_for(advice)
    assert "password" not in outcome.shown


def test_it_cannot_stall_for_ever(machine, agent):
    def keep_promising(request):
        while True:
            yield {"type": "deadline", "seconds": float("inf")}
            time.sleep(0.01)

    agent.answer = keep_promising
    machine.write("etc/pam.toml", "timeout = 0.3\n" + CONFIG)
    assert machine.attempt().refused_for("no answer in time")


def test_by_default_the_helper_outwaits_an_honest_agent(tmp_path):
    (tmp_path / "policy.toml").write_text(POLICY)
    cost = total_cost(suites_for(load_policy(tmp_path / "policy.toml").shape))
    assert SAMPLE_TIMEOUT + authentication_seconds(cost) + RECOVERY_SECONDS + MARGIN_SECONDS < DEFAULT_TIMEOUT
