"""Running one altered response against a real carrier, and reading its store as a thief of the files would."""

import shutil

from ppia.errors import PpiaError
from ppia.wire import messages as m
from ppia_carrier.config import load_config
from ppia_carrier.keys import Keys
from ppia_carrier.store import devices
from ppia_carrier.store.database import Database
from tests.support import operate


async def outcome(device, forge, sample=None):
    """The audited scores, or the error's code. `forge(challenge, honest)` returns the features to replace."""
    try:
        async with device.challenged() as (channel, challenge):
            honest = (await device.respond(challenge, sample or {})).features
            await channel.send(m.Response(honest | forge(challenge, honest)))
            await channel.receive()
    except PpiaError as error:
        assert all(row["decision"] != "accept" for row in device.attempts()[-1:])
        return error.code
    return device.attempts()[-1]["scores"]


def copied_record(carrier, key_fingerprint, folder):
    """The device's row and record, from a copy of the database."""
    copy = folder / "copy" / "carrier.db"
    shutil.rmtree(copy.parent, ignore_errors=True)
    copy.parent.mkdir()
    operate(carrier, "backup", copy)
    with Database(copy) as database, database.transaction(write=False) as connection:
        device, [profile] = devices.find_with_profiles(connection, key_fingerprint)
    return device, profile


def keys_of(carrier):
    return Keys.load(load_config(carrier.config_path).keys)
