"""Ties a store to the key folder that blinded its records."""

from sqlalchemy import Connection, select

from ppia.errors import BadInput
from ppia_carrier.store.database import serialise
from ppia_carrier.store.schema import settings

_NAME = "key_check"


def stored(connection: Connection) -> str | None:
    value: str | None = connection.scalar(select(settings.c.value).where(settings.c.name == _NAME))
    return value


def bind(connection: Connection, check_value: str) -> None:
    serialise(connection)
    found = stored(connection)
    if found is None:
        connection.execute(settings.insert(), {"name": _NAME, "value": check_value})
    elif found != check_value:
        raise BadInput("the store was made with other key files, so no owner could pass; use its own key folder")
