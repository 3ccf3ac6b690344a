"""Either daemon may be upgraded first, so each must work with the other's released code."""

import subprocess
import sys

import pytest

from ppia.lab.trial.sandbox import UNLIMITED
from tests.support import eventually
from tests.watch.support import LEARNING, Office


@pytest.fixture
def released(released_checkout):
    """The environment in which a daemon runs the released code."""
    environment = {"PYTHONPATH": f"{released_checkout}:{released_checkout}/daemons"}
    origin = [sys.executable, "-P", "-c", "import ppia_agent; print(ppia_agent.__file__)"]
    assert subprocess.check_output(origin, env=environment, text=True).startswith(str(released_checkout))
    return environment


@pytest.mark.parametrize("released_checkout", ["0.2.0"], indirect=True)
@pytest.mark.parametrize("old", ["agent", "carrier"])
def test_a_desk_enrols_vouches_and_locks(sandbox, released_checkout, released, old):
    rhythm = released_checkout / "ppia" / "rhythm"
    carrier = sandbox.new_carrier(rhythm / "preset.toml", UNLIMITED)
    reader = sandbox.new_reader()
    if old == "carrier":
        carrier.environment |= released
    else:
        reader.environment |= released
    carrier.operate("init")
    carrier.start()
    # The agent is started in its reader's environment, as the two come in one package.
    office = Office(sandbox, carrier, reader=reader, model=rhythm / "model.json", enrol=False)
    office.enrol(carrier.invite("owner")[0], LEARNING)
    office.type_blocks(office.owner, 5)  # four make a window, but the released reader may end them a few keys later
    assert office.wait_for("the watch", lambda now: now["watch"]["checks"])["watch"]["rejects"] == 0
    assert office.client.authenticate()
    office.type_blocks(office.stranger, 8)
    eventually(lambda: office.locks)
    decisions = [row["decision"] for row in carrier.attempts()]
    assert (decisions[:2], "reject" in decisions) == (["accept", "accept"], True)
