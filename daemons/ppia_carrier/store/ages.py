"""How old rows are, whatever the clock says. `ppia_carrier.horizon` decides what time it is.

An audit row or an event keeps the time that it was written with. If that was wrong, the row gets a `kept_from` too,
and its retention counts from there. Otherwise it would go at once, or stay for as long as the clock was out.
"""

import msgspec
from sqlalchemy import BigInteger, Column, ColumnElement, CompoundSelect, Connection, Table, func, select, union_all

from ppia_carrier.horizon import SLACK_SECONDS, Horizon, Now, advance
from ppia_carrier.store import schema, settings
from ppia_carrier.store.database import serialise

# The settings that hold the id of the last row whose time has been looked at.
_DATED_THROUGH = {schema.audit: "audit_dated_through", schema.events: "events_dated_through"}


def _stored_horizon(connection: Connection) -> Horizon | None:
    stored = settings.get(connection, settings.HORIZON)
    return msgspec.json.decode(stored, type=Horizon) if stored else None


def advance_horizon(connection: Connection, served: float, clock: float) -> Horizon:
    """A store that has none yet begins at its last audit row, so call this before a carrier writes one."""
    serialise(connection)
    horizon = _stored_horizon(connection)
    if horizon is None:
        last_written = connection.scalar(select(schema.audit.c.at).order_by(schema.audit.c.id.desc()).limit(1))
        horizon = Horizon(last_written or clock)
    horizon = advance(horizon, served, clock)
    settings.put(connection, settings.HORIZON, msgspec.json.encode(horizon).decode())
    return horizon


def earliest(connection: Connection, clock: float) -> float:
    """The time to delete by, as of the latest periodic job."""
    horizon = _stored_horizon(connection)
    return Now(clock, horizon.at).earliest if horizon else clock


def date_rows(connection: Connection, table: Table, now: Now) -> None:
    """Give a `kept_from` to the rows that lie in the future, and to new ones that claim to be old."""
    serialise(connection)
    columns = table.c
    last_id = connection.scalar(select(func.max(columns.id))) or 0
    dated_through = int(settings.get(connection, _DATED_THROUGH[table]) or last_id)
    # Adding zero keeps the database from choosing that column's index, by which it would read the whole table.
    behind = (columns.id > dated_through) & (columns.at + 0 < now.horizon - SLACK_SECONDS)
    ahead = columns.kept_from.is_(None) & (columns.at > now.future)
    for misdated in (behind, ahead, columns.kept_from > now.future):
        connection.execute(table.update().where(misdated), {"kept_from": now.latest})
    if settings.get(connection, _DATED_THROUGH[table]) != str(last_id):
        settings.put(connection, _DATED_THROUGH[table], str(last_id))


def trust_dates(connection: Connection) -> None:
    """For a restore, whose rows are new to the store and yet truly old."""
    for name in _DATED_THROUGH.values():
        settings.remove(connection, name)


def older(table: Table, before: float, *conditions: ColumnElement[bool]) -> CompoundSelect[tuple[int]]:
    """The ids of the rows from before that time. One whose time has not been looked at yet is not among them."""
    columns = table.c
    setting = select(schema.settings.c.value.cast(BigInteger)).where(schema.settings.c.name == _DATED_THROUGH[table])
    is_dated = columns.id + 0 <= func.coalesce(setting.scalar_subquery(), columns.id)
    ids = select(columns.id).where(*conditions).correlate(None)
    return union_all(
        ids.where(columns.at < before, columns.kept_from.is_(None), is_dated), ids.where(columns.kept_from < before)
    )


def pull_back(connection: Connection, column: Column[float], now: Now) -> None:
    """For a time at which something was last heard of. From the future, it would hide a silence until then."""
    connection.execute(column.table.update().where(column > now.future).values({column: now.latest}))
