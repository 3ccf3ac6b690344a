"""What each release stored opens, whole, and still authenticates. The fixtures are never changed or made again."""

import json
import shutil

import jwt
import pytest

from ppia.rhythm import PRESET
from ppia.verdict import KeySet, verify
from ppia_carrier.config import load_config
from tests.support import OWNER, PROFILE, attempts, eventually, expected_scores, operate, write_json
from tests.support.devices import Device
from tests.support.office import Office
from tests.system.compatibility.make import FIXTURES
from tests.system.compatibility.stores import holds


def opened(sandbox, name):
    """Start a carrier on a copy of the fixture, and check that it shows all that the release showed."""
    folder = shutil.copytree(FIXTURES / name, sandbox.folder / name)
    expected = json.loads((folder / "expected.json").read_text())
    config = load_config(folder / "carrier" / "carrier.toml")
    carrier = sandbox.new_carrier(config.policy, {"store": config.store, "keys": config.keys})
    carrier.start()
    assert holds(operate(carrier, "devices"), expected["devices"])
    assert holds(operate(carrier, "audit"), expected["audit"])
    assert [row["audience"] for row in operate(carrier, "app", "list")] == ["shop"]
    return folder, expected, carrier


@pytest.mark.parametrize("name", ["1-ristretto", "1-paillier"])
async def test_a_released_deployment_still_works(sandbox, name):
    folder, expected, carrier = opened(sandbox, name)
    address = carrier.settings["address"]
    agent = sandbox.new_agent(f'carrier = "{address}"\n' + (folder / "agent.toml").read_text())
    shutil.copytree(folder / "agent", agent.state_folder)
    (agent.folder / "sites.txt").write_text("\n".join(OWNER["sites"]))
    agent.start()
    assert agent.client.status()["next"] == ["run 'ppia auth'"]  # not due for re-enrolment
    assert agent.client.authenticate({"places": OWNER["places"], "typing": OWNER["typing"]})
    assert attempts(carrier)[-1]["scores"] == expected_scores(OWNER)
    assert not agent.client.authenticate({"typing": OWNER["typing"]})  # its own threshold of 4 sites still holds

    keys = KeySet.load(write_json(folder / "jwks.json", operate(carrier, "jwks")[0]))
    issued = jwt.decode(expected["verdict"], options={"verify_signature": False})["iat"]
    assert verify(expected["verdict"], keys, audience="shop", nonce="n", user="owner", now=issued).user == "owner"

    assert (await Device.enrol(carrier, PROFILE, invitation=expected["invitation"], address=address)).user == "late"


def test_a_desk_that_was_enrolled_by_typing_is_judged_as_before_under_todays_preset(sandbox):
    folder, expected, carrier = opened(sandbox, "2-typing")
    load_config(carrier.config_path).policy.write_text(PRESET.read_text())
    carrier.reload()
    office = Office(sandbox, carrier, {"carrier": carrier.settings["address"]}, enrol=False)
    office.agent.stop()
    shutil.copytree(folder / "agent", office.agent.state_folder, dirs_exist_ok=True)
    office.agent.start()
    status = office.wait_for("the reader", lambda now: now["sources"][0]["ok"])
    assert (status["state"], status["device"]) == ("ready", expected["devices"][1]["device"])
    assert [row["device"] for row in operate(carrier, "devices", "--due")] == [status["device"]]
    assert any("enrol again" in advice for advice in status["next"])
    office.type_blocks(office.owner, 4)
    assert office.wait_for("the watch", lambda now: now["watch"]["checks"])["watch"]["rejects"] == 0
    assert office.client.authenticate()
    [rule] = operate(carrier, "thresholds", status["device"])
    assert (rule["thresholds"], rule["watch"]) == ({"rhythm": 65}, {"rhythm": 50})  # The second is its own.
    office.type_blocks(office.stranger, 8)
    eventually(lambda: office.locks)
