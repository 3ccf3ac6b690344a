"""What could never pass costs the owner neither an attempt nor a working enrolment."""

import pytest

from ppia.errors import BadInput
from tests.support import (
    OWNER,
    PROFILE,
    SITES_POLICY,
    attempts,
    enrolled_agent,
    invite,
    new_user,
    operate,
    ppia,
    sites,
    start_carrier,
)


@pytest.fixture(scope="module")
def sites_carrier(shared_sandbox):
    return start_carrier(shared_sandbox, SITES_POLICY)


def test_sources_that_cannot_pass_spend_no_attempt_and_status_explains(sandbox, sites_carrier):
    history, user = sandbox.folder / "history.txt", new_user()
    history.write_text("\n".join(PROFILE["sites"]))
    agent = enrolled_agent(sandbox, sites_carrier, user, None, f'[sources.sites]\nkind = "file"\npath = "{history}"')
    two = "\n".join(PROFILE["sites"][:2])
    for spoil, cause in [
        (lambda: history.write_text(""), "sites has no values"),
        (history.unlink, "sites has no values"),
        (lambda: history.write_text(two), "sites has 2 values"),
    ]:
        spoil()
        for _ in range(2):
            result = agent.client.authenticate()
            assert (result.decision, result.reason, cause in result.warnings[0]) == ("reject", "no-evidence", True)
        advice = " ".join(agent.client.status()["next"])
        assert (cause in advice, "run 'ppia auth'" in advice) == (True, False)
    assert ppia(agent, "auth").returncode == 1
    assert not attempts(sites_carrier, user)

    # The agent does not refuse from memory what the carrier would now accept.
    operate(sites_carrier, "thresholds", agent.device, "sites=2")
    assert agent.client.authenticate()


def test_a_slow_source_is_named_as_slow_and_spends_no_attempt(sandbox, sites_carrier):
    config = '[sources.sites]\nkind = "command"\ncommand = "sleep 60"\ntimeout = "0.1s"'
    agent = enrolled_agent(sandbox, sites_carrier, None, sites(PROFILE), config)
    shown = ppia(agent, "sample")
    result = agent.client.authenticate()
    for words in (shown.stdout + shown.stderr, " ".join(result.warnings), " ".join(agent.client.status()["next"])):
        assert ("sites is slow" in words, "no values" in words) == (True, False)
    assert (result.reason, attempts(sites_carrier, agent.user)) == ("no-evidence", [])


def test_a_feature_without_a_source_is_left_to_the_caller(sandbox, carrier):
    history = sandbox.folder / "history.txt"
    history.write_text("\n".join(OWNER["sites"]))
    agent = enrolled_agent(sandbox, carrier, config=f'[sources.sites]\nkind = "file"\npath = "{history}"')
    assert agent.client.status()["next"] == ["run 'ppia auth'"]
    done = ppia(agent, "auth")
    assert (done.returncode, "send values for places, typing" in done.stderr) == (1, True)
    assert not attempts(carrier, agent.user)
    assert agent.client.authenticate({"places": OWNER["places"], "typing": OWNER["typing"]})


def test_a_profile_with_too_few_values_is_refused_and_spends_nothing(sandbox, sites_carrier):
    agent = enrolled_agent(sandbox, sites_carrier, profile=sites(PROFILE))
    invitation = invite(sites_carrier, agent.user)
    for values, cause in [
        (PROFILE["sites"][:2], "sites has 2 values, and needs 3"),
        (["a", "a", "a "], "sites has 1"),
        ([], "no"),
    ]:
        for learn in (None, 60):
            with pytest.raises(BadInput, match=f"could never pass, because .*{cause}"):
                agent.client.enroll(invitation, {"sites": values}, learn=learn)
    assert agent.client.authenticate(sites(OWNER))
    assert agent.client.enroll(invitation, {"sites": PROFILE["sites"][:3]})["warnings"] == []


def test_another_carriers_invitation_is_refused_unless_the_caller_gives_the_carrier_up(sandbox, carrier, sites_carrier):
    agent = enrolled_agent(sandbox, carrier)
    invitation = invite(sites_carrier, agent.user)
    with pytest.raises(BadInput) as refusal:
        agent.client.enroll(invitation, sites(PROFILE))
    assert (refusal.value.code, agent.client.authenticate(OWNER).accepted) == ("other-carrier", True)
    [warning] = agent.client.enroll(invitation, sites(PROFILE), keep_carrier=False)["warnings"]
    assert "another carrier's" in warning


def test_another_carriers_invitation_ends_no_learning(sandbox, carrier, sites_carrier):
    agent = sandbox.agent()
    agent.client.enroll(invite(carrier), PROFILE, learn=600)
    with pytest.raises(BadInput, match="ends the learning"):
        agent.client.enroll(invite(sites_carrier), sites(PROFILE))
    assert agent.client.status()["learning"]["state"] == "running"
