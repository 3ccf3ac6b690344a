"""Latency with 100,000 devices in the store against that with 100, and the bytes that a device takes.

python -m benchmarks.many_devices [--devices 100000] [--sessions 300]

Both carriers enrol 100 invented devices. One store is then filled with rows of the same size under random keys, and the
carriers take turns, one session at a time. Both stores are in the operating system's cache.
"""

import argparse
import hashlib
import os
import secrets
import time
from functools import partial

from sqlalchemy import func, select

from benchmarks.load_report import checker_for, run, stored_bytes
from ppia.lab.soak.gauges import percentiles, usage_of
from ppia.lab.soak.population import sites
from ppia.lab.soak.rig import Fleet, open_rig, run_session
from ppia_carrier.store import schema
from ppia_carrier.store.database import Database
from tests.support import store_of

FLEET = Fleet([sites(20)], devices=100)
PAILLIER = Fleet([{"suite": "paillier"} | sites(20)], devices=1)
CHUNK = 5000


def add_devices(connection, count):
    """The three rows that an enrolment leaves."""
    device = connection.execute(select(schema.devices).limit(1)).one()._asdict()
    features = connection.scalar(select(schema.profiles.c.features).limit(1))
    record = {
        "name": "",
        "number": 0,
        "enrolment": os.urandom(16),
        "features": features,
        "checksum": hashlib.sha256(features).digest(),
    }
    event = {"at": time.time(), "event": "enrol", "details": {}}
    names = [(f"d-{secrets.token_hex(8)}", f"user-{secrets.token_hex(4)}") for _ in range(count)]
    rows = [device | {"id": id_, "user_name": user, "key_fingerprint": os.urandom(32)} for id_, user in names]
    connection.execute(schema.devices.insert(), rows)
    connection.execute(schema.profiles.insert(), [record | {"device_id": id_} for id_, _ in names])
    connection.execute(schema.audit.insert(), [event | {"device_id": id_, "user_name": user} for id_, user in names])


def fill(rig, devices):
    """Returns the bytes that one more device takes."""
    size, missing = stored_bytes(rig), devices - len(rig.devices)
    with Database(store_of(rig.carrier)) as database:
        for done in range(0, missing, CHUNK):
            with database.transaction(write=True) as connection:
                add_devices(connection, min(CHUNK, missing - done))
        with database.transaction(write=False) as connection:
            assert connection.scalar(select(func.count()).select_from(schema.devices)) == devices
    return (stored_bytes(rig) - size) // missing


async def measure(arguments, card):
    async with open_rig(PAILLIER) as rig:
        card.note("paillier, 2048 bits: stored for a device of 20 elements", fill(rig, 1000), "bytes")
    async with open_rig(FLEET) as few, open_rig(FLEET) as many:
        card.note("ristretto: stored for a device of 20 elements", fill(many, arguments.devices), "bytes")
        os.sync()  # writing the new rows back would slow the commits of both
        pairs = [(rig, checker_for(rig)) for rig in (few, many)]
        for _ in range(arguments.sessions):
            for rig, checker in pairs:
                await run_session(rig.devices, checker)
        memory = usage_of(many.carrier.pid).megabytes / usage_of(few.carrier.pid).megabytes
        await card.check_answers(*pairs)
    small, large = (percentiles(checker.latencies) for _, checker in pairs)
    for count, latency in ((FLEET.devices, small), (arguments.devices, large)):
        card.note(f"median latency with {count:,} devices", 1000 * latency["p50"], "ms")
    for rank in ("p50", "p90"):
        card.check(f"latency at {rank}, many devices over few", large[rank] / small[rank], "at most", 1.2, "times")
    card.note("the carrier's memory, many devices over few", memory, "times")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--devices", type=int, default=100_000)
    parser.add_argument("--sessions", type=int, default=300, help="for each carrier")
    arguments = parser.parse_args()
    if arguments.devices <= FLEET.devices or arguments.sessions < 1:
        parser.error(f"give more than {FLEET.devices} devices, and at least one session")
    run(partial(measure, arguments))
