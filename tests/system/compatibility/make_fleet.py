"""Writes what a fleet of this release stores, from invented data. Each user is named after their device's history.

python -m tests.system.compatibility.make_fleet NAME
"""

import json
import secrets
import shutil
import sys
from pathlib import Path

import trio
from msgspec.structs import replace

from ppia.device import authentication
from ppia.device.enrolment import set_up_profile
from ppia.lab.trial.sandbox import Sandbox, toml_text
from ppia.rhythm import PRESET
from ppia.rhythm.blocks import BLOCK_KEYS
from ppia_agent import machine
from ppia_agent.keyring import State, StateFile
from tests.support import eventually, invite, operate, run_first
from tests.support.devices import Device, Inline
from tests.support.events import SECRET, WATCH, Receiver, news
from tests.support.office import LEARNING, MODEL, Office
from tests.system.compatibility.make import FIXTURES, started_carrier

LEARNT_BLOCKS = 5
# A state that names the machine it was written on opens on no other. So these are written as if it had no id.
NO_MACHINE_ID = "import pathlib, ppia_agent.machine as m; m._MACHINE_ID = pathlib.Path('/dev/null')"


def traits(first):
    """Two samples score 128, less the distance between their first traits."""
    return {"rhythm": [f"t{number}" for number in range(first, first + 128)]}


FIRST = traits(0)
# It scores 88 against the first profile, which admits it. The sample after it passes against this one alone.
SIMILAR = traits(40)
ONLY_LIKE_SIMILAR = traits(80)
APPROVED = traits(1000)
WAITING = traits(2000)
STRANGER = traits(3000)


def lasting_invitation(carrier, user):
    return invite(carrier, user, "--expires", "3650d")


async def propose(device, sample):
    first = device.credentials.profile
    values = device.values(sample)
    name = secrets.token_hex(8)
    key, own, record = await set_up_profile(first.shape, values, Inline())
    await authentication.propose(device.credentials, name, record, values, Inline())
    further = device.credentials.further | {name: replace(first, prf_key=key, secrets=own)}
    device.credentials = replace(device.credentials, further=further)


async def add_devices(carrier, target):
    async def enrol(user, previous=None):
        invitation = lasting_invitation(carrier, user)
        devices[user] = await Device.enrol(carrier, FIRST, invitation=invitation, previous=previous)
        return devices[user]

    devices = {}
    device = await enrol("never-refused")
    await device.authenticate(FIRST)
    await device.authenticate(FIRST, WATCH)

    # `unlock` empties the device's counters, so that only the audit log tells of the refusal.
    device = await enrol("refused")
    await device.authenticate(STRANGER)
    await device.authenticate(FIRST)
    operate(carrier, "unlock", device.id)

    device = await enrol("enrolled-again")
    await device.authenticate(STRANGER)
    device = await enrol("enrolled-again", device)
    await device.authenticate(FIRST)

    device = await enrol("refused-by-the-watch")
    await device.authenticate(STRANGER, WATCH)
    await authentication.ask_standing(device.credentials, news=[news(1)])
    [alarm] = operate(carrier, "events", "--type", "alarm")
    operate(carrier, "mark", alarm["id"], "stranger")

    device = await enrol("self-admitted")
    await propose(device, SIMILAR)

    device = await enrol("approved-and-waiting")
    await propose(device, APPROVED)
    operate(carrier, "approve", device.id)
    await propose(device, WAITING)

    await enrol("forgotten")
    operate(carrier, "revoke", "forgotten")
    operate(carrier, "forget", "forgotten")

    for user, device in devices.items():
        (target / user).mkdir(parents=True)
        await StateFile(target / user).update(lambda _, device=device: State(current=device.credentials))


def new_office(sandbox, carrier, settings):
    office = Office(sandbox, carrier, settings, enrol=False)
    office.agent.stop()
    run_first(office.agent, NO_MACHINE_ID)
    office.agent.start()
    office.wait_for("the reader", lambda now: now["sources"][0]["ok"])
    return office


def add_learner(sandbox, carrier, target):
    office = new_office(sandbox, carrier, {})
    office.client.enroll(lasting_invitation(carrier, "learner"))
    office.type_blocks(office.owner, LEARNT_BLOCKS)
    left = (MODEL.enough_blocks - LEARNT_BLOCKS) * BLOCK_KEYS
    office.wait_for("the learning", lambda now: now["learning"]["keystrokes_left"] == left)
    eventually(lambda: operate(carrier, "invitations")[0]["learning"])
    office.agent.stop()
    shutil.copytree(office.agent.state_folder, target / "learner")


def add_desk(sandbox, carrier, target):
    """It has an alarm that nobody has marked, a refused verdict, and news of a lock that the carrier has not heard."""
    port = int(sandbox.reserve_address().split(":")[1])
    settings = {"web.origins": ["https://shop.example.org"], "web.port": port, "watch.when_unavailable": "compare"}
    office = new_office(sandbox, carrier, settings)
    office.enrol(lasting_invitation(carrier, "desk"), LEARNING)
    operate(carrier, "thresholds", "desk", "--watch", "rhythm=58")
    office.type_and_wait(office.stranger, 8)
    eventually(lambda: len(operate(carrier, "events", "--type", "alarm")) == 2)
    office.type_and_wait(office.owner, 12)
    assert office.client.authenticate(audience="shop", nonce="n")
    assert not office.client.authenticate(STRANGER)
    carrier.stop()
    office.type_and_wait(office.stranger, 8)
    eventually(lambda: any(each.kind == "alarm" for each in StateFile(office.agent.state_folder).read().news))
    office.agent.stop()
    shutil.copytree(office.agent.state_folder, target / "desk")


def make_fleet(target):
    machine._MACHINE_ID = Path("/dev/null")
    with Sandbox() as sandbox, Receiver() as receiver:
        carrier = started_carrier(sandbox, PRESET.read_text())
        receiver.status_for = lambda body: 503
        (carrier.folder / "hook.secret").write_text(SECRET + "\n")
        table = {"url": receiver.url, "secret_file": "hook.secret", "events": ["alarm"]}
        with carrier.config_path.open("a") as config:
            config.write("\n[[notify]]\n" + toml_text(table))
        carrier.reload()
        trio.run(add_devices, carrier, target / "agents")
        add_learner(sandbox, carrier, target / "agents")
        add_desk(sandbox, carrier, target / "agents")
        expected = {command: operate(carrier, command) for command in ("devices", "audit", "events", "invitations")}
        shutil.copytree(carrier.folder, target / "carrier", ignore=shutil.ignore_patterns("daemon.log"))
        (target / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    make_fleet(FIXTURES / sys.argv[1])
