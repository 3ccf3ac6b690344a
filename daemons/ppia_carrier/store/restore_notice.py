"""A restore keeps every decision waiting. It says so first, so that devices are told "busy", and try again.

Either kind of store can still be read meanwhile. The notice only ever chooses between two errors.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import trio
from sqlalchemy import Connection

from ppia.errors import Unavailable
from ppia_carrier.store import settings
from ppia_carrier.store.database import Database, StoreError, serialise

_LONGEST_SECONDS = 3600  # A restore that is killed leaves its notice behind.


@contextmanager
def announced(database: Database) -> Iterator[None]:
    with database.transaction(write=True) as connection:
        serialise(connection)
        settings.put(connection, settings.RESTORING_SINCE, str(time.time()))
    try:
        yield
    finally:
        with suppress(StoreError), database.transaction(write=True) as connection:
            settings.remove(connection, settings.RESTORING_SINCE)


def _is_under_way(connection: Connection) -> bool:
    return abs(time.time() - float(settings.get(connection, settings.RESTORING_SINCE) or 0)) < _LONGEST_SECONDS


async def busy_if_restoring(database: Database, error: Exception) -> Exception:
    if isinstance(error, StoreError):
        with trio.move_on_after(1), suppress(StoreError):
            if await database.read(_is_under_way):
                return Unavailable("its store is being restored; try again in a moment", "busy")
    return error
