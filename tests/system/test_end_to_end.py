"""Both real daemons, through the public client."""

import pytest

from ppia.client import AsyncClient
from tests.support import OWNER, PROFILE, STRANGER, attempts, enrolled_agent, expected_scores, invite

SUITES = pytest.mark.parametrize("which", ["carrier", "paillier_carrier"])


@SUITES
@pytest.mark.usefixtures("cold_start")
def test_the_owner_is_accepted_and_a_stranger_rejected_with_the_plaintext_scores(request, sandbox, which):
    carrier = request.getfixturevalue(which)
    agent = enrolled_agent(sandbox, carrier)
    samples = [OWNER, STRANGER, {}, {"sites": PROFILE["sites"]}, OWNER | {"typing": []}]
    results = [agent.client.authenticate(sample) for sample in samples]
    assert [result.decision for result in results] == ["accept", "reject", "reject", "reject", "accept"]
    assert [bool(result) for result in results] == [result.token is not None for result in results]
    assert [row["scores"] for row in attempts(carrier, agent.device)] == list(map(expected_scores, samples))


@SUITES
def test_no_element_or_token_reaches_a_file_or_a_log(request, sandbox, which, tmp_path):
    carrier = request.getfixturevalue(which)
    agent = sandbox.new_agent(environment={"TMPDIR": str(tmp_path)})
    agent.command.append("--verbose")
    agent.start()
    invitation = invite(carrier)
    agent.client.enroll(invitation, PROFILE)
    token = agent.client.authenticate(OWNER).token
    agent.client.authenticate(STRANGER)
    with pytest.raises(Exception, match="private-place"):
        agent.client.authenticate({"places": ["private-place"]})
    values = [value for each in (PROFILE, OWNER, STRANGER) for value in each["sites"] + each["places"]]
    files = [
        path for folder in (carrier.folder, agent.folder, tmp_path) for path in folder.rglob("*") if path.is_file()
    ]
    assert {"carrier.db", "device.json", "daemon.log"} <= {path.name for path in files}
    for path in files:
        content = path.read_bytes()
        for secret in (*values, "private-place", token.rpartition(".")[2], invitation[-40:]):
            assert secret.encode() not in content, (secret, path)


async def test_the_trio_client_does_what_the_blocking_one_does(sandbox, carrier):
    client = AsyncClient(sandbox.agent().socket_path)
    assert (await client.enroll(invite(carrier), PROFILE))["state"] == "enrolled"
    accepted = await client.authenticate(OWNER, audience="shop", nonce="n-1")
    assert (accepted.decision, accepted.audience, accepted.nonce) == ("accept", "shop", "n-1")
    assert accepted.token not in repr(accepted)
    assert not await client.authenticate(STRANGER)
    assert (await client.status())["state"] == "ready"
    assert (await client.sample(OWNER))["sample"] == OWNER
