"""Backup, restore and moving to PostgreSQL: one consistent copy of every table, between any two stores."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from sqlalchemy import Connection, select

from ppia.errors import BadInput, os_reason
from ppia.features.policy import Policy
from ppia.files import folder_lock, replacing
from ppia_carrier.store import audit, invitations, key_check, policies, schema
from ppia_carrier.store.database import Database

_TABLES = schema.metadata.sorted_tables


def _in_use(connection: Connection) -> bool:
    return any(connection.execute(select(table).limit(1)).first() for table in (schema.devices, schema.audit))


def _lock_tables(connection: Connection) -> None:
    if connection.dialect.name == "postgresql":
        connection.exec_driver_sql(f"LOCK TABLE {', '.join(table.name for table in _TABLES)} IN EXCLUSIVE MODE")


def _copy(source: Database, target: Connection) -> dict[str, int]:
    """Replace all of `target` with one snapshot of `source`. Returns each table's number of rows."""
    for table in reversed(_TABLES):
        target.execute(table.delete())
    counts = dict.fromkeys((table.name for table in _TABLES), 0)
    with source.transaction(write=False) as snapshot:
        if snapshot.dialect.name == "postgresql":
            snapshot.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        for table in _TABLES:
            for rows in snapshot.execute(select(table).execution_options(yield_per=200)).mappings().partitions():
                target.execute(table.insert(), [dict(row) for row in rows])
                counts[table.name] += len(rows)
    if target.dialect.name == "postgresql":
        target.exec_driver_sql("SELECT setval(pg_get_serial_sequence('audit', 'id'), MAX(id)) FROM audit")
    return counts


def back_up(source: Database, path: Path) -> dict[str, int]:
    if path.exists():
        raise BadInput(f"{path} exists; choose a new name, so that no backup is overwritten")
    try:
        with replacing(path) as draft, Database(draft, create=True) as copy, copy.transaction(write=True) as target:
            return _copy(source, target)
    except OSError as error:
        raise BadInput(f"cannot write {path}: {os_reason(error)}") from None


@contextmanager
def open_backup(path: Path) -> Iterator[Database]:
    """Through a copy: opening may migrate the schema, and the backup must stay as it is."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            copy = Path(shutil.copyfile(path, Path(folder) / path.name))
        except OSError as error:
            raise BadInput(f"cannot read {path}: {os_reason(error)}") from None
        with Database(copy) as backup:
            yield backup


def restore(
    target: Connection, backup: Database, key_check_value: str, policy: Policy, now: float, *, replace: bool
) -> dict[str, int]:
    """Going back in time must reopen nothing: revocations stay, and unused invitations and verdicts are void."""
    _lock_tables(target)
    if _in_use(target) and not replace:
        raise BadInput("the store is not empty; back it up, then add --replace to overwrite it")
    devices = schema.devices
    revoked = target.execute(select(devices.c.id, devices.c.revoked_at).where(devices.c.revoked_at.is_not(None))).all()
    counts = _copy(backup, target)
    key_check.bind(target, key_check_value)
    for device_id, revoked_at in revoked:
        target.execute(devices.update().where(devices.c.id == device_id), {"revoked_at": revoked_at})
    invitations.withdraw(target)
    target.execute(schema.verdicts.delete())
    policies.put_in_force(target, policy)
    audit.append(target, now, "restore", None)
    return counts


def move(source: Database, destination: Database) -> dict[str, int]:
    with destination.transaction(write=True) as target:
        _lock_tables(target)
        if _in_use(target):
            raise BadInput(f"the {destination.name} already holds a carrier's data; move into an empty one")
        return _copy(source, target)


def serving_lock(store: Path | str, *, exclusive: bool = False) -> AbstractContextManager[None]:
    """Carriers share this lock; a move takes it alone, since rows written after its snapshot would be left behind."""
    if not isinstance(store, Path):
        return nullcontext()
    refusal = "a carrier is serving this store; stop it first" if exclusive else "the store is being moved; wait"
    return folder_lock(store.parent, BadInput(refusal), exclusive=exclusive)
