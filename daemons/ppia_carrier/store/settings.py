"""Single values that belong to the store as a whole: which key folder it goes with, and which rules are in force."""

from sqlalchemy import Connection, select

from ppia.errors import BadInput
from ppia_carrier.store.database import serialise
from ppia_carrier.store.schema import settings

KEY_CHECK = "key_check"
POLICY_IN_FORCE = "policy_in_force"
LOCKOUT_IN_FORCE = "lockout_in_force"
HORIZON = "horizon"
LAST_EVENT = "last_event"
SIGNAL_KEY = "signal_key"
RESTORING_SINCE = "restoring_since"


def get(connection: Connection, name: str) -> str | None:
    value: str | None = connection.scalar(select(settings.c.value).where(settings.c.name == name))
    return value


def put(connection: Connection, name: str, value: str) -> None:
    """Call `serialise` first, so that two carriers do not write the same name at once."""
    remove(connection, name)
    connection.execute(settings.insert(), {"name": name, "value": value})


def remove(connection: Connection, name: str) -> None:
    connection.execute(settings.delete().where(settings.c.name == name))


def key_check(connection: Connection) -> str | None:
    """The check value of the key folder that this store goes with, if it has been bound to one."""
    return get(connection, KEY_CHECK)


def bind_to_keys(connection: Connection, check_value: str) -> None:
    """Records are blinded under a key in the key folder. With another folder every owner would fail, so refuse it."""
    serialise(connection)
    found = key_check(connection)
    if found is None:
        put(connection, KEY_CHECK, check_value)
    elif found != check_value:
        raise BadInput("the store was made with other key files, so no owner could pass; use its own key folder")
