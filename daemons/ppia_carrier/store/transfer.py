"""Backup, restore and moving to PostgreSQL: one consistent copy of every table, between any two stores.

A restore goes back in time for enrolments and the audit log, but it must not let anybody in. So the store keeps three
things of its own through a restore: its ledger of revocations, the rules in force, and each device's count of failures.
Nor must it leave anybody untold, so events, alarms and what is still to be delivered stay too, beside the backup's.
"""

import shutil
import tempfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from sqlalchemy import ColumnElement, Connection, MetaData, Table, bindparam, select, true

from ppia.errors import BadInput, PpiaError, os_reason
from ppia.features.policy import Policy
from ppia.files import folder_lock, sync
from ppia_carrier.store import (
    audit,
    bulk,
    devices,
    forgetting,
    invitations,
    ledger,
    policies,
    schema,
    settings,
    sign_ins,
)
from ppia_carrier.store.database import Database, StoreError, migrate, serialise
from ppia_carrier.store.scratch import scratch_folder

_REPEATED = "from the ledger"
_TABLES = schema.metadata.sorted_tables
# The order in which sessions take their locks, so that a restore does not deadlock with them.
_LOCK_ORDER = {"invitations": -2, "devices": -1, "deliveries": 1, "ledger": 1, "audit": 2}
# The rows that stay through a restore. Where the backup has the same row, the store's own wins.
_KEPT_BY_A_RESTORE: dict[Table, ColumnElement[bool]] = {
    schema.policies: true(),
    schema.rules: true(),
    schema.settings: schema.settings.c.name != settings.KEY_CHECK,
    # The ledger's other rows are put back by `catch_up`, which must first see which of them the backup lacks.
    schema.ledger: schema.ledger.c.kind == ledger.ENROLLED_KEY,
    **dict.fromkeys([schema.events, schema.alarms, schema.receivers, schema.deliveries], true()),
}
# What stays of a device that the backup has too.
_KEPT_OF_A_DEVICE = ("counters", "heard_at", "silent_at", "trail", "unlocked_at")


def in_use(connection: Connection) -> bool:
    return any(connection.execute(select(table).limit(1)).first() for table in (schema.devices, schema.audit))


def _lock_tables(connection: Connection) -> None:
    if connection.dialect.name == "postgresql":
        serialise(connection)
        names = sorted(schema.metadata.tables, key=lambda name: _LOCK_ORDER.get(name, 0))
        connection.exec_driver_sql(f"LOCK TABLE {', '.join(names)} IN EXCLUSIVE MODE")


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(path.name + suffix)


def _copy(
    source: Database,
    target: Connection,
    keep: Mapping[Table, ColumnElement[bool]],
    *,
    whole: bool = False,
    tables: Sequence[Table] = _TABLES,
) -> dict[str, int]:
    """Replace `target`, but for the rows to keep, with one snapshot of `source`. Returns the source's rows by table."""
    by_name = {table.name: table for table in tables}
    counts = dict.fromkeys(by_name, 0)
    with bulk.indexed_afterwards(target, by_name[schema.audit.name]), source.transaction(write=False) as snapshot:
        for table in reversed(tables):
            target.execute(table.delete().where(~keep[table]) if table in keep else table.delete())
        for table in tables:
            if table.name == schema.sign_ins.name and not whole:
                continue
            # A backup would otherwise keep a device's saved learning readable after it has enrolled.
            blank = ["learning_salt"] if table.name == schema.invitations.name and not whole else []
            rows = bulk.read(snapshot, table, blank)
            counts[table.name] = bulk.write(target, table, rows, unless_present=table in keep)
    if not whole and not source.is_older:  # An older store may have no epochs. Its restore draws them.
        devices.draw_new_epochs(target)
    if target.dialect.name == "postgresql":
        # Only forwards: a rollback does not undo setval, and an id that comes twice would fail every decision.
        sequence = "pg_get_serial_sequence('audit', 'id')"
        target.exec_driver_sql(f"SELECT setval({sequence}, GREATEST(MAX(id), nextval({sequence}))) FROM audit")
    return counts


def _tables_found_in(connection: Connection) -> list[Table]:
    """For an older store, which `schema` does not describe."""
    found = MetaData()
    found.reflect(connection, only=lambda name, _: name != "alembic_version")
    return found.sorted_tables


def _copy_to_file(source: Database, draft: Path, path: Path) -> dict[str, int]:
    """The copy has the source's version of the schema, so that the release which wrote the store can restore it."""
    with Database(draft, create=True, create_as=source.revision) as copy, copy.transaction(write=True) as target:
        if copy.is_older:
            counts = _copy(source, target, keep={}, tables=_tables_found_in(target))
        else:
            counts = _copy(source, target, keep={})
    # Closing moves the log into the file, and says nothing if there is no room for that.
    if _beside(draft, "-wal").exists():
        raise StoreError(f"the backup does not fit in {path.parent}; free twice the store's size there")
    return counts


def _refuse_to_overwrite(path: Path) -> None:
    if path.exists():
        raise BadInput(f"{path} exists; choose a new name, so that no backup is overwritten")


def back_up(source: Database, path: Path) -> dict[str, int]:
    _refuse_to_overwrite(path)
    try:
        with scratch_folder(path.parent) as folder:
            counts = _copy_to_file(source, draft := folder / path.name, path)
            sync(draft)
            _refuse_to_overwrite(path)
            draft.rename(path)
        sync(path.parent)
    except OSError as error:
        raise BadInput(f"cannot write {path}: {os_reason(error)}") from None
    return counts


@contextmanager
def open_backup(path: Path) -> Iterator[Database]:
    """Through a copy: opening may migrate the schema, and the backup must stay as it is."""
    with scratch_folder(Path(tempfile.gettempdir())) as folder:
        try:
            copy = Path(shutil.copyfile(path, folder / path.name))
            if _beside(path, "-wal").exists():  # a store that was copied by hand has its newest rows there
                shutil.copyfile(_beside(path, "-wal"), _beside(copy, "-wal"))
        except OSError as error:
            raise BadInput(f"cannot read {path}: {os_reason(error)}") from None
        try:
            backup = Database(copy, if_older="migrate")
        except PpiaError as error:
            if error.code not in ("store", "empty-store"):
                raise
            raise BadInput(f"{path} is damaged or not a ppia backup; use another") from None
        with backup:
            yield backup


def _repeat(connection: Connection, entry: ledger.Entry, now: float) -> None:
    """Shut out again whoever this entry shut out, in a store from before it."""
    if entry.kind in (ledger.Act.FORGET_USER, ledger.Act.REVOKE_KEY):
        return  # `catch_up` erases all who were forgotten in one pass, and a key's entry works by being there.
    if entry.kind is ledger.Act.REMOVE_APPLICATION:
        if connection.execute(
            schema.applications.delete().where(schema.applications.c.audience == entry.subject)
        ).rowcount:
            audit.append(connection, now, audit.RemoveApplication(entry.subject, _REPEATED))
        return
    if entry.kind is ledger.Act.REVOKE_USER:
        invitations.withdraw(connection, entry.subject)
    for device in devices.matching(connection, entry.subject, lock=True):
        if device.revoked_at is not None:
            continue
        if entry.kind is ledger.Act.REPLACE_KEY:
            # The store has the retired key and not its successor. The device is lost like any that enrolled later,
            # and is not revoked: a later backup may bring it back with its new key.
            devices.delete(connection, device.id)
            audit.append(connection, now, audit.Retire(_REPEATED), device.user, device.id)
        else:
            invitations.withdraw(connection, device.user)
            devices.update(connection, device.id, revoked_at=entry.at)
            audit.append(connection, now, audit.Revoke(_REPEATED), device.user, device.id)


def catch_up(connection: Connection, known: Collection[ledger.Entry], now: float) -> int:
    """Add the entries that the store's ledger lacks, and repeat their acts. Returns how many there were."""
    serialise(connection)
    present = ledger.entries(connection)
    hidden = ledger.with_hidden_names(present | set(known))
    missing = set(known) - present - hidden
    for entry in hidden & present:
        ledger.remove(connection, entry)
    if missing:
        connection.execute(schema.ledger.insert(), [entry._asdict() | {"kind": entry.kind.value} for entry in missing])
    # Revocations come first, so that a device that was replaced and then revoked is listed as revoked.
    for entry in sorted(missing, key=lambda entry: (entry.kind is ledger.Act.REPLACE_KEY, entry)):
        _repeat(connection, entry, now)
    forgetting.forget_again(connection, {entry.subject for entry in missing if entry.kind is ledger.Act.FORGET_USER})
    return len(missing)


def restore(
    target: Connection,
    backup: Database,
    key_check_value: str,
    policy: Policy,
    now: float,
    *,
    replace: bool,
    also_known: Collection[ledger.Entry] = (),
) -> dict[str, int]:
    """Put the backup in the store's place. Unused invitations and verdicts become void.

    `policy` comes from the file, which may be a draft. It is used only if the store has no policy in force.
    """
    _lock_tables(target)
    if in_use(target) and not replace:
        raise BadInput("the store is not empty; back it up, then add --replace to overwrite it")
    known, columns = ledger.entries(target) | set(also_known), schema.devices.c
    own = select(columns.key_fingerprint.label("key"), *(columns[name] for name in _KEPT_OF_A_DEVICE))
    kept = [dict(row) for row in target.execute(own).mappings()]
    policy = policies.in_force(target) or policy
    counts = _copy(backup, target, keep=_KEPT_BY_A_RESTORE)
    settings.bind_to_keys(target, key_check_value)
    for row in kept:
        if row["counters"] is None:  # Nothing is counted now, and that must not clear what the backup counted.
            del row["counters"]
        target.execute(schema.devices.update().where(columns.key_fingerprint == bindparam("key")), row)
    catch_up(target, known, now)
    invitations.withdraw(target)
    target.execute(schema.verdicts.delete())
    sign_ins.end_all(target)
    policies.put_in_force(target, policy)
    audit.append(target, now, audit.Restore(policy.rule))
    return counts


def move(source: Database, destination: Database) -> dict[str, int]:
    with source.transaction(write=False) as connection:
        own_keys = settings.key_check(connection)
    with destination.transaction(write=True) as target:
        _lock_tables(target)
        if in_use(target) or settings.key_check(target) not in (None, own_keys):
            raise BadInput(f"the {destination.name} already holds a carrier's data; move into an empty one")
        return _copy(source, target, keep={}, whole=True)


def serving_lock(store: Path | str, *, exclusive: bool = False) -> AbstractContextManager[None]:
    """Carriers share this lock; a move takes it alone, since rows written after its snapshot would be left behind."""
    if not isinstance(store, Path):
        return nullcontext()
    refusal = "a carrier is serving this store; stop it first" if exclusive else "the store is being moved; wait"
    return folder_lock(store.parent, BadInput(refusal), exclusive=exclusive)


@contextmanager
def migrating(database: Database) -> Iterator[Connection]:
    """A transaction that first migrates an older store. If it fails, the older release can still use the store."""
    # A carrier that serves an older store is of an older release, and would not notice the migration.
    lock = serving_lock(database.store, exclusive=True) if database.is_older else nullcontext()
    with lock, database.transaction(write=True) as connection:
        if database.is_older:
            migrate(connection)
        yield connection


def bring_up_to_date(store: Path | str) -> None:
    with Database(store, if_older="keep") as database:
        if database.is_older:
            with migrating(database):
                pass
