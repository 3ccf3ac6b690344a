"""An image of an enrolled disk, started on a second machine."""

import json
import re
import secrets
import shutil
import subprocess

import pytest

from ppia.errors import Unavailable
from tests.support import OWNER, PROFILE, enrolled_agent, invite, operate, ppia, write_json
from tests.support.services import as_root, program


def on_a_machine_of_its_own(agent):
    """It gets its own /etc/machine-id, in a mount namespace."""
    if subprocess.run([program("unshare"), "--mount", "test", "-f", "/etc/machine-id"]).returncode:
        pytest.skip("this needs the right to make namespaces, and an /etc/machine-id to cover")
    (machine_id := agent.folder / "machine-id").write_text(secrets.token_hex(16) + "\n")
    script = 'mount --bind "$0" /etc/machine-id && exec "$@"'
    agent.command[:0] = ["unshare", "--mount", "sh", "-c", script, str(machine_id)]
    return agent


def clone_of(sandbox, agent):
    clone = sandbox.new_agent()
    shutil.copytree(agent.state_folder, clone.state_folder, dirs_exist_ok=True)
    return clone


@as_root
@pytest.mark.parametrize("from_a_release", [False, True])
def test_a_clone_neither_answers_for_the_original_nor_ends_it(sandbox, carrier, from_a_release):
    original = on_a_machine_of_its_own(sandbox.new_agent())
    original.start()
    enrolled = original.client.enroll(invite(carrier), PROFILE)
    if from_a_release:  # whose file names no machine until this agent has started on it
        original.stop()
        path = original.state_folder / "device.json"
        text, marks = re.subn(r',"machine":"\w+"', "", path.read_text())
        assert marks == 1
        path.write_text(text)
        original.start()
    clone = on_a_machine_of_its_own(clone_of(sandbox, original))
    clone.start()
    with pytest.raises(Unavailable, match="a copy from another machine"):
        clone.client.authenticate(OWNER)
    user = enrolled["user"] if from_a_release else None
    assert clone.client.enroll(invite(carrier, user), PROFILE)["device"] != enrolled["device"]
    assert clone.client.authenticate(OWNER) and original.client.authenticate(OWNER)


def test_another_users_device_is_replaced_only_when_that_is_asked_for(sandbox, carrier):
    original = enrolled_agent(sandbox, carrier)
    clone = clone_of(sandbox, original)
    clone.start()
    command = "enroll", invite(carrier), "--json", "--profile", write_json(sandbox.folder / "profile.json", PROFILE)
    for learning in ([], ["--learn", "1h"]):
        refused = ppia(clone, *command, *learning)
        assert (refused.returncode, json.loads(refused.stdout)["error"]) == (2, "other-user")
    assert original.client.authenticate(OWNER)
    assert ppia(clone, *command, "--replace").returncode == 0
    assert operate(carrier, "devices", original.device)[0]["state"] == "revoked"
