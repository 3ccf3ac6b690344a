"""Erasing a person from the store, so that they stay shut out, and stay erased through a restore.

All that is left of them is in the ledger: their devices' random ids and key fingerprints, and a hash of their name. A
restore looks for a name with that hash among the backup's rows, and erases those again.
"""

from sqlalchemy import Connection, select, union

from ppia_carrier.store import ledger, schema

_BY_USER = (schema.invitations, schema.alarms, schema.events, schema.audit, schema.devices)
_BY_DEVICE = (schema.verdicts, schema.histograms, schema.desks, schema.profiles)


def erase(connection: Connection, user: str) -> int:
    """Returns the number of rows."""
    devices = select(schema.devices.c.id).where(schema.devices.c.user_name == user)
    events = select(schema.events.c.id).where(schema.events.c.user_name == user)
    statements = [
        schema.deliveries.delete().where(schema.deliveries.c.event_id.in_(events)),
        *(table.delete().where(table.c.device_id.in_(devices)) for table in _BY_DEVICE),
        *(table.delete().where(table.c.user_name == user) for table in _BY_USER),
    ]
    return sum(connection.execute(statement).rowcount for statement in statements)


def forget(connection: Connection, user: str, now: float) -> int:
    """For a user whose devices are all revoked. Returns the number of rows erased, which is 0 for an unknown name."""
    keys = connection.scalars(select(schema.devices.c.key_fingerprint).where(schema.devices.c.user_name == user)).all()
    rows = erase(connection, user) + ledger.hide_name(connection, user)
    if rows:
        ledger.record(connection, ledger.Act.FORGET_USER, ledger.name_hash(user), now)
    for key in keys:
        ledger.record(connection, ledger.Act.REVOKE_KEY, key.hex(), now)
    return rows


def forget_again(connection: Connection, name_hashes: set[str]) -> None:
    """In a store from before these people were forgotten."""
    if name_hashes:
        names = union(*(select(table.c.user_name) for table in _BY_USER))
        for user in connection.scalars(names).all():
            if user is not None and ledger.name_hash(user) in name_hashes:
                erase(connection, user)
