"""A device's profiles, each as the suite enrolled it, blinded under a key that is not in the store.

The first comes with the enrolment, and stays. Of the further ones, the latest two are in use, and one more may wait for
the operator. One that came into use by its scores alone serves only the watch, until an operator approves it too.
Whoever changes them holds the lock on the device's row.
"""

import hashlib
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import msgspec
from sqlalchemy import Connection, Row, select

from ppia.decisions.judgement import MOST_PROFILES
from ppia.suites.interface import Fields
from ppia_carrier.store.database import StoreError
from ppia_carrier.store.schema import profiles

COLUMNS = tuple(profiles.c)
FIRST = ""  # the name of the profile that came with the enrolment
WAITING = -1
State = Literal["waiting", "watch-only", "approved"]

_FURTHER = (
    select(profiles.c.device_id, profiles.c.name, profiles.c.number, profiles.c.approved)
    .where(profiles.c.number != 0)
    .order_by(profiles.c.number)
)


class Profile(NamedTuple):
    enrolment: bytes  # a random id, from which the key that blinds these features is derived
    features: dict[str, Fields]
    name: str = FIRST  # The device names each further profile.
    approved: bool = False  # whether it earns verdicts. The first does, as an operator's invitation brought it


class Further(NamedTuple):
    name: str
    waits: bool
    approved: bool

    @property
    def state(self) -> State:
        if self.waits:
            return "waiting"
        return "approved" if self.approved else "watch-only"


def in_use(rows: Iterable[Row[Any]]) -> list[Profile]:
    found = []
    for row in sorted((row for row in rows if row.number != WAITING), key=lambda row: row.number):
        if hashlib.sha256(row.features).digest() != row.checksum:
            raise StoreError(
                f"a profile of device {row.device_id} is damaged; restore the store, or enrol the device again"
            )
        features = msgspec.msgpack.decode(row.features, type=dict[str, Fields])
        found.append(Profile(row.enrolment, features, row.name, row.approved))
    return found


def further(connection: Connection, device_id: str) -> list[Further]:
    """The device's further profiles, from the one that waits to the newest."""
    rows = connection.execute(_FURTHER.where(profiles.c.device_id == device_id))
    return [Further(row.name, row.number == WAITING, row.approved) for row in rows]


def numbers(connection: Connection, device_id: str) -> dict[str, int]:
    """Each profile's number by its name, from the one that waits to the newest."""
    query = select(profiles.c.name, profiles.c.number).where(profiles.c.device_id == device_id)
    return {row.name: row.number for row in connection.execute(query.order_by(profiles.c.number))}


def further_by_device(connection: Connection) -> dict[str, list[Further]]:
    """The further profiles of each device that has any, by its id."""
    found: dict[str, list[Further]] = {}
    for row in connection.execute(_FURTHER):
        found.setdefault(row.device_id, []).append(Further(row.name, row.number == WAITING, row.approved))
    return found


def waiting(connection: Connection, device_id: str) -> str | None:
    return next((name for name, number in numbers(connection, device_id).items() if number == WAITING), None)


def insert(connection: Connection, device_id: str, profile: Profile, *, number: int) -> None:
    features = msgspec.msgpack.encode(profile.features)
    row = {"enrolment": profile.enrolment, "features": features, "checksum": hashlib.sha256(features).digest()}
    whose = {"device_id": device_id, "name": profile.name, "number": number, "approved": profile.approved}
    connection.execute(profiles.insert(), row | whose)


def approve(connection: Connection, device_id: str, name: str) -> None:
    this = profiles.update().where(profiles.c.device_id == device_id, profiles.c.name == name)
    connection.execute(this, {"approved": True})


def delete(connection: Connection, device_id: str, name: str) -> None:
    connection.execute(profiles.delete().where(profiles.c.device_id == device_id, profiles.c.name == name))


def delete_all(connection: Connection, device_id: str) -> None:
    connection.execute(profiles.delete().where(profiles.c.device_id == device_id))


def put_in_use(connection: Connection, device_id: str, name: str) -> list[str]:
    """Returns the names of the older profiles that gave way to it. One that is in use already keeps its place."""
    known = numbers(connection, device_id)
    if known[name] != WAITING:
        return []
    this = profiles.update().where(profiles.c.device_id == device_id, profiles.c.name == name)
    connection.execute(this, {"number": max(known.values()) + 1})
    further = [each for each, number in known.items() if number > 0]
    dropped = [*further, name][: -(MOST_PROFILES - 1)]
    for each in dropped:
        delete(connection, device_id, each)
    return dropped
