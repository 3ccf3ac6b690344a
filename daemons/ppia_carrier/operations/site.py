"""One carrier's config and store, as the operations see them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy import Connection

from ppia.errors import BadInput, PpiaError, os_reason
from ppia_carrier.config import Config
from ppia_carrier.store import ledger
from ppia_carrier.store.database import Database


def open_store(store: Path | str, *, create: bool = False) -> Database:
    try:
        return Database(store, create=create)
    except OSError as error:
        raise BadInput(
            f"cannot open the store {store}: {os_reason(error)}; check the path, and run as the carrier's user"
        ) from None


class Site:
    """An operation calls `warn` with what the operator should know, although it went well."""

    def __init__(self, config: Config, warn: Callable[[str], None]) -> None:
        self.config = config
        self.warn = warn

    @contextmanager
    def transaction(self, *, write: bool) -> Iterator[Connection]:
        with open_store(self.config.store) as database, database.transaction(write=write) as connection:
            yield connection

    def copy_ledger(self) -> None:
        """Bring the key folder's copy of the ledger up to date. What was done stands, even if this fails."""
        try:
            with self.transaction(write=False) as connection:
                known = ledger.entries(connection)
            ledger.update_copy(self.config.keys, known)
        except PpiaError as error:
            self.warn(
                f"{error}. If the store is lost, an older backup would not know the latest revocations; take a new one"
            )
