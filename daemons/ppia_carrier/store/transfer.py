"""Backup, restore and moving to PostgreSQL: one consistent copy of every table, between any two stores."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from sqlalchemy import Connection, select

from ppia.errors import BadInput, PpiaError, os_reason
from ppia.features.policy import Policy
from ppia.files import folder_lock, replacing
from ppia_carrier.store import audit, invitations, key_check, policies, schema
from ppia_carrier.store.database import Database, StoreError, serialise

_TABLES = schema.metadata.sorted_tables
# The order in which sessions take their locks, so that a restore does not deadlock with them.
_LOCK_ORDER = {"invitations": -2, "devices": -1, "audit": 1}


def _in_use(connection: Connection) -> bool:
    return any(connection.execute(select(table).limit(1)).first() for table in (schema.devices, schema.audit))


def _lock_tables(connection: Connection) -> None:
    if connection.dialect.name == "postgresql":
        serialise(connection)
        names = sorted(schema.metadata.tables, key=lambda name: _LOCK_ORDER.get(name, 0))
        connection.exec_driver_sql(f"LOCK TABLE {', '.join(names)} IN EXCLUSIVE MODE")


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(path.name + suffix)


def _copy(source: Database, target: Connection) -> dict[str, int]:
    """Replace all of `target` with one snapshot of `source`. Returns each table's number of rows."""
    for table in reversed(_TABLES):
        target.execute(table.delete())
    counts = dict.fromkeys((table.name for table in _TABLES), 0)
    with source.transaction(write=False) as snapshot:
        for table in _TABLES:
            for rows in snapshot.execute(select(table).execution_options(yield_per=200)).mappings().partitions():
                target.execute(table.insert(), [dict(row) for row in rows])
                counts[table.name] += len(rows)
    if target.dialect.name == "postgresql":
        # Only forwards: a rollback does not undo setval, and an id that comes twice would fail every decision.
        sequence = "pg_get_serial_sequence('audit', 'id')"
        target.exec_driver_sql(f"SELECT setval({sequence}, GREATEST(MAX(id), nextval({sequence}))) FROM audit")
    return counts


def _copy_to_file(source: Database, path: Path) -> dict[str, int]:
    try:
        with Database(path, create=True) as copy, copy.transaction(write=True) as target:
            counts = _copy(source, target)
        # Closing moves the log into the file, and says nothing if there is no room for that.
        if _beside(path, "-wal").exists():
            raise StoreError(f"the backup does not fit in {path.parent}; free twice the store's size there")
        return counts
    finally:
        for suffix in ("-wal", "-shm"):
            _beside(path, suffix).unlink(missing_ok=True)


def back_up(source: Database, path: Path) -> dict[str, int]:
    if path.exists():
        raise BadInput(f"{path} exists; choose a new name, so that no backup is overwritten")
    try:
        with replacing(path) as draft:
            return _copy_to_file(source, draft)
    except OSError as error:
        raise BadInput(f"cannot write {path}: {os_reason(error)}") from None


@contextmanager
def open_backup(path: Path) -> Iterator[Database]:
    """Through a copy: opening may migrate the schema, and the backup must stay as it is."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            copy = Path(shutil.copyfile(path, Path(folder) / path.name))
            if _beside(path, "-wal").exists():  # a store that was copied by hand has its newest rows there
                shutil.copyfile(_beside(path, "-wal"), _beside(copy, "-wal"))
        except OSError as error:
            raise BadInput(f"cannot read {path}: {os_reason(error)}") from None
        try:
            backup = Database(copy)
        except PpiaError as error:
            if error.code not in ("store", "empty-store"):
                raise
            raise BadInput(f"{path} is damaged or not a ppia backup; use another") from None
        with backup:
            yield backup


def _removed_applications(connection: Connection) -> dict[str, float]:
    removals = select(schema.audit).where(schema.audit.c.event == "remove-application").order_by(schema.audit.c.id)
    return {row.details["audience"]: row.at for row in connection.execute(removals)}


def restore(
    target: Connection, backup: Database, key_check_value: str, policy: Policy, now: float, *, replace: bool
) -> dict[str, int]:
    """Revoked devices and removed applications stay so, and unused invitations and verdicts are void."""
    _lock_tables(target)
    if _in_use(target) and not replace:
        raise BadInput("the store is not empty; back it up, then add --replace to overwrite it")
    devices, applications = schema.devices, schema.applications
    revoked = target.execute(select(devices.c.id, devices.c.revoked_at).where(devices.c.revoked_at.is_not(None))).all()
    removed = _removed_applications(target)
    counts = _copy(backup, target)
    key_check.bind(target, key_check_value)
    for device_id, revoked_at in revoked:
        target.execute(devices.update().where(devices.c.id == device_id), {"revoked_at": revoked_at})
    for audience, at in removed.items():
        target.execute(
            applications.delete().where(applications.c.audience == audience, applications.c.registered_at <= at)
        )
    invitations.withdraw(target)
    target.execute(schema.verdicts.delete())
    policies.put_in_force(target, policy)
    audit.append(target, now, "restore", None)
    return counts


def move(source: Database, destination: Database) -> dict[str, int]:
    with source.transaction(write=False) as connection:
        own_keys = key_check.stored(connection)
    with destination.transaction(write=True) as target:
        _lock_tables(target)
        if _in_use(target) or key_check.stored(target) not in (None, own_keys):
            raise BadInput(f"the {destination.name} already holds a carrier's data; move into an empty one")
        return _copy(source, target)


def serving_lock(store: Path | str, *, exclusive: bool = False) -> AbstractContextManager[None]:
    """Carriers share this lock; a move takes it alone, since rows written after its snapshot would be left behind."""
    if not isinstance(store, Path):
        return nullcontext()
    refusal = "a carrier is serving this store; stop it first" if exclusive else "the store is being moved; wait"
    return folder_lock(store.parent, BadInput(refusal), exclusive=exclusive)
