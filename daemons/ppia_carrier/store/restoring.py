"""What a restore does with each table. It gives back what the live store has lost, and takes nothing away.

So a restore is a merge. First each side learns the other's ledger, and shuts out whoever the other had shut out. Then
`DECISIONS` says, table by table, which of the backup's rows come back. Where both have a row, the live one stays, and
the backup can only make it stricter. The backup is a scratch copy, which is changed freely on the way.
"""

import hashlib
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import msgspec
from sqlalchemy import Connection, Table, Text, cast, func, select

from ppia.errors import BadInput
from ppia.features.policy import Policy, PolicyShape
from ppia_carrier.store import ages, alarms, audit, bulk, devices, ledger, policies, schema, settings, transfer
from ppia_carrier.store.catching_up import catch_up
from ppia_carrier.store.database import Database
from ppia_carrier.store.devices import Device

Decision = Callable[[Table, Connection, Connection], None]  # takes the table, the backup and the live store


def _has_rows(connection: Connection, table: Table) -> bool:
    return connection.execute(select(table).limit(1)).first() is not None


def _missing_rows(table: Table, backup: Connection, live: Connection) -> None:
    bulk.write(live, table, bulk.read(backup, table), unless_present=_has_rows(live, table))


def _voided(table: Table, backup: Connection, live: Connection) -> None:
    """For rows that let somebody in and last only hours, so that nothing is lost with them."""
    live.execute(table.delete())


def _settings(table: Table, backup: Connection, live: Connection) -> None:
    if key_check := settings.key_check(backup):
        settings.bind_to_keys(live, key_check)
    settings.remove(backup, settings.RESTORING_SINCE)
    # The ledger does not know what 0.3.0 withdrew. A store in use that has no key has dropped it, or makes one at need.
    if transfer.in_use(live):
        settings.remove(backup, settings.SIGNAL_KEY)
    _missing_rows(table, backup, live)
    ages.trust_dates(live)


def _spent_invitations(table: Table, backup: Connection, live: Connection) -> None:
    """An invitation that was open in the backup may have been spent or withdrawn since."""
    backup.execute(table.delete().where(table.c.spent_at.is_(None)))
    _missing_rows(table, backup, live)


def _stricter_thresholds(ours: Device, theirs: Device, shape: PolicyShape) -> Device:
    """The live device, with each of its own thresholds as in the backup wherever that asks for more."""
    theirs = theirs._replace(rule=ours.rule)

    def stricter(own: Mapping[str, int], now: Policy, their_own: Mapping[str, int], then: Policy) -> dict[str, int]:
        chosen = dict(own)
        for name, feature in shape.features.items():
            if not feature.passes(now.rule.thresholds[name], then.rule.thresholds[name]):
                chosen.pop(name, None)
                if name in their_own:
                    chosen[name] = their_own[name]
        return chosen

    then = theirs.policy(shape)
    ours = ours._replace(thresholds=stricter(ours.thresholds, ours.policy(shape), theirs.thresholds, then))
    watch = stricter(ours.watch_thresholds, ours.policy(shape).for_watch(), theirs.watch_thresholds, then.for_watch())
    return ours._replace(watch_thresholds=watch)


def _tighten(live: Connection, ours: Device, theirs: Device) -> None:
    if (ours.thresholds, ours.watch_thresholds) != (theirs.thresholds, theirs.watch_thresholds):
        strict = _stricter_thresholds(ours, theirs, policies.load_shape(live, ours.policy_id))
        devices.update(live, ours.id, thresholds=strict.thresholds, watch_thresholds=strict.watch_thresholds or None)
    if (tally := ours.tally.with_failures_of(theirs.tally)) != ours.tally:
        devices.update(live, ours.id, counters=msgspec.to_builtins(tally))


def _devices(table: Table, backup: Connection, live: Connection) -> None:
    known = {device.id: device for device in devices.matching(live, None)}
    for theirs in [device for device in devices.matching(backup, None) if device.id in known]:
        ours = known[theirs.id]
        if ours.key_fingerprint != theirs.key_fingerprint:  # Its rows in the backup are of another enrolment.
            devices.delete(backup, theirs.id)
            continue
        _tighten(live, ours, theirs)
        _drop_profiles_that_ended(backup, live, ours.id)
    _missing_rows(table, backup, live)
    # The backup knows of no refusal after it was made, and the live store may itself be an old copy.
    devices.draw_new_epochs(live)


def _drop_profiles_that_ended(backup: Connection, live: Connection, device_id: str) -> None:
    """A further profile that a known device no longer has was denied, or gave way to a newer one."""
    columns = schema.profiles.c
    further = (columns.device_id == device_id) & (columns.number != 0)
    for name in backup.scalars(select(columns.name).where(further)).all():
        if live.scalar(select(columns.name).where(further, columns.name == name)) is None:
            backup.execute(schema.profiles.delete().where(further, columns.name == name))


def _profiles(table: Table, backup: Connection, live: Connection) -> None:
    """One that is damaged in the live store gets its content back too."""
    rows = live.execute(select(table).execution_options(yield_per=500))
    damaged = [row for row in rows if hashlib.sha256(row.features).digest() != row.checksum]
    for row in damaged:
        same = (table.c.device_id == row.device_id) & (table.c.enrolment == row.enrolment)
        if intact := backup.execute(select(table.c.features, table.c.checksum).where(same)).mappings().first():
            live.execute(table.update().where(same), dict(intact))
    _missing_rows(table, backup, live)


def _undelivered(table: Table, backup: Connection, live: Connection) -> None:
    """Of an event that the live store has, that store also knows whether it was delivered."""
    for event_id in backup.scalars(select(table.c.event_id).distinct()).all():
        if live.scalar(select(schema.events.c.id).where(schema.events.c.id == event_id)) is not None:
            backup.execute(table.delete().where(table.c.event_id == event_id))
    _missing_rows(table, backup, live)


def _receivers(table: Table, backup: Connection, live: Connection) -> None:
    """The later place in the list of events counts, so that the events which come back are not all sent again."""
    for row in backup.execute(select(table)).all():
        behind = table.update().where(table.c.id == row.id, table.c.queued_through < row.queued_through)
        live.execute(behind, {"queued_through": row.queued_through})
    _missing_rows(table, backup, live)


def _alarms(table: Table, backup: Connection, live: Connection) -> None:
    """An escalation is never lost. An alarm that comes back cannot settle, as a lock may have followed it."""
    for escalated in list(alarms.matching(backup, states=["escalated"])):
        alarms.escalate_as_in(live, escalated, time.time())
    backup.execute(table.update().values(trial=None, awaits_opening=False))
    _missing_rows(table, backup, live)


def _lost_audit_rows(table: Table, backup: Connection, live: Connection) -> Iterator[list[tuple[Any, ...]]]:
    """A row is known by its content, since a store that began anew has given the same ids to other rows."""
    content = [table.c.at, table.c.event, table.c.user_name, table.c.device_id, cast(table.c.details, Text)]
    for rows in bulk.read(backup, table):
        present = set(map(tuple, live.execute(select(*content).where(table.c.at.in_({row[1] for row in rows})))))
        if lost := [row for row in rows if row[1:6] not in present]:
            yield lost


def _audit(table: Table, backup: Connection, live: Connection) -> None:
    if not _has_rows(live, table):
        with bulk.indexed_afterwards(live, table):
            _missing_rows(table, backup, live)
    else:
        free_id = 1 + max(each.scalar(select(func.max(table.c.id))) or 0 for each in (backup, live))
        for rows in _lost_audit_rows(table, backup, live):
            taken = set(live.scalars(select(table.c.id).where(table.c.id.in_([row[0] for row in rows]))))
            for index, row in enumerate(rows):
                if row[0] in taken:
                    rows[index] = (free_id, *row[1:])
                    free_id += 1
            bulk.write(live, table, [rows], unless_present=False)
    transfer.advance_audit_ids(live)


# In the order in which they run. Some decisions look at what the live store had of a later table.
DECISIONS: dict[Table, Decision] = {
    schema.settings: _settings,
    schema.ledger: _missing_rows,
    schema.policies: _missing_rows,
    schema.rules: _missing_rows,
    schema.invitations: _spent_invitations,
    schema.devices: _devices,
    schema.profiles: _profiles,
    schema.desks: _missing_rows,
    schema.histograms: _missing_rows,
    schema.applications: _missing_rows,
    schema.verdicts: _voided,
    schema.sign_ins: _voided,
    schema.deliveries: _undelivered,
    schema.receivers: _receivers,
    schema.events: _missing_rows,
    schema.alarms: _alarms,
    schema.audit: _audit,
}


def _share_ledgers(backup: Connection, live: Connection, also_known: Collection[ledger.Entry], now: float) -> None:
    known = ledger.entries(live) | ledger.entries(backup) | set(also_known)
    last_row = backup.scalar(select(func.max(schema.audit.c.id))) or 0
    catch_up(backup, known, now)
    if transfer.in_use(live):  # It has these acts on record, from when they were done or from the next line.
        backup.execute(schema.audit.delete().where(schema.audit.c.id > last_row))
    catch_up(live, known, now)


def restore(
    live: Connection,
    scratch_copy: Database,
    key_check_value: str,
    policy: Policy,
    now: float,
    *,
    replace: bool,
    also_known: Collection[ledger.Entry] = (),
) -> dict[str, int]:
    """Merge a backup into the store, and return the number of the backup's rows in each table.

    `policy` comes from the file, which may be a draft. It is used only if the store has no policy in force.
    """
    transfer.lock_tables(live)
    if transfer.in_use(live) and not replace:
        raise BadInput("the store is not empty; add --replace to restore into it, which takes nothing away")
    settings.bind_to_keys(live, key_check_value)
    policy = policies.in_force(live) or policy
    with scratch_copy.transaction(write=True) as backup:
        backup.execution_options(**live.get_execution_options())  # So its new audit rows name the operator too.
        counts = {
            table.name: backup.execute(select(func.count()).select_from(table)).scalar_one() for table in DECISIONS
        }
        _share_ledgers(backup, live, also_known, now)
        for table, decision in DECISIONS.items():
            decision(table, backup, live)
    policies.put_in_force(live, policy)
    audit.append(live, now, audit.Restore(policy.rule))
    return counts
