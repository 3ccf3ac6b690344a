"""Each incident's row, and its one `alarm` event. `ppia_carrier.incidents` decides what is one incident.

The row is written in the transaction of the refusal or the news. If the alarm waits for the agent's word, the row says
until when, and whichever carrier is serving by then writes the event. Callers hold the lock on the device's row.
"""

import secrets
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import Connection, Row, func, select

from ppia.common.clock import timestamp
from ppia_carrier import incidents
from ppia_carrier.events import Alarm, DecidedBy, LockOutcome
from ppia_carrier.horizon import SLACK_SECONDS, Now
from ppia_carrier.incidents import Incident, Trail
from ppia_carrier.store import events
from ppia_carrier.store.devices import Device
from ppia_carrier.store.schema import alarms, devices
from ppia_carrier.store.schema import events as events_table

_UNMARKED = alarms.c.event_id.is_not(None) & alarms.c.mark.is_(None)


class Stored(NamedTuple):
    id: str
    user: str
    device: str
    event_id: int | None  # None while the alarm waits. Operators know an alarm by this id
    incident: Incident


def _stored(row: Row[Any]) -> Stored:
    incident = msgspec.convert({name: getattr(row, name) for name in Incident.__struct_fields__}, Incident)
    return Stored(row.id, row.user_name, row.device_id, row.event_id, incident)


def _first(connection: Connection, *conditions: Any) -> Stored | None:
    row = connection.execute(select(alarms).where(*conditions).order_by(alarms.c.last_at.desc()).limit(1)).first()
    return _stored(row) if row else None


def _update(connection: Connection, alarm_id: str, **columns: Any) -> None:
    connection.execute(alarms.update().where(alarms.c.id == alarm_id), columns)


def _tell(connection: Connection, alarm: Stored, now: float) -> None:
    incident = alarm.incident
    payload = Alarm(incident.decided_by, incident.lock, incident.locked, timestamp(incident.began_at))
    event = events.append(connection, now, payload, alarm.user, alarm.device)
    _update(connection, alarm.id, event_id=event.id, due_at=None)


def _save(connection: Connection, device: Device, earlier: Stored | None, incident: Incident, now: float) -> Stored:
    """Without an `earlier` state, the incident is new."""
    columns = msgspec.to_builtins(incident)
    del columns["mark"]  # An operator may set it at this moment, without the device's lock.
    if earlier:
        _update(connection, earlier.id, **columns)
        return earlier._replace(incident=incident)
    alarm = Stored(secrets.token_hex(8), device.user, device.id, None, incident)
    whose = {"id": alarm.id, "user_name": device.user, "device_id": device.id}
    connection.execute(alarms.insert(), whose | columns | {"due_at": now + incidents.WAIT_SECONDS})
    return alarm


def record_refusal(connection: Connection, device: Device, now: float) -> Trail:
    """For a refused watch check. A new alarm waits for the agent's word. Returns the device's new trail."""
    current = _first(connection, alarms.c.id == device.trail.incident) if device.trail.incident else None
    incident, is_new = incidents.after_refusal(current.incident if current else None, device.trail, now)
    alarm = _save(connection, device, None if is_new else current, incident, now)
    return Trail(alarm.id)


def record_news(
    connection: Connection, device: Device, at: float, decided_by: DecidedBy, lock: LockOutcome, now: float
) -> Trail:
    """For an agent's news of typing that was not recognised. Returns the device's new trail."""
    current = _first(connection, alarms.c.id == device.trail.incident) if device.trail.incident else None
    # One from a clock that ran ahead would otherwise stay the latest.
    latest = current or _first(connection, alarms.c.device_id == device.id, alarms.c.last_at < now + SLACK_SECONDS)
    incident, is_new = incidents.after_news(
        latest.incident if latest else None, at, decided_by, lock, is_open=current is not None
    )
    alarm = _save(connection, device, None if is_new else latest, incident, now)
    if alarm.event_id is None:
        _tell(connection, alarm, now)
    # Old news, from a time offline, must not take the place of an incident that is going on.
    is_newest = is_new and not (current and current.incident.began_at - incidents.QUIET_SECONDS > at)
    return Trail(alarm.id) if is_newest else device.trail


def next_due(connection: Connection) -> float | None:
    due: float | None = connection.scalar(select(func.min(alarms.c.due_at)))
    return due


def tell_due(connection: Connection, now: float) -> None:
    """Write the events of alarms that have waited long enough, or seem not to have begun, as the clock was set back."""
    due = (alarms.c.due_at <= now) | (alarms.c.due_at > now + 2 * incidents.WAIT_SECONDS)
    # The devices' locks come first, as in a session. A session may have told the alarm by the time that we have them.
    theirs = select(devices.c.id).where(devices.c.id.in_(select(alarms.c.device_id).where(due)))
    connection.execute(theirs.order_by(devices.c.id).with_for_update()).all()
    for row in connection.execute(select(alarms).where(due).order_by(alarms.c.began_at).with_for_update()).all():
        _tell(connection, _stored(row), now)


def by_event(connection: Connection, event_id: int) -> Stored | None:
    return _first(connection, alarms.c.event_id == event_id)


def last_before(connection: Connection, device_id: str, at: float) -> Stored | None:
    return _first(connection, alarms.c.device_id == device_id, alarms.c.began_at <= at)


def mark(connection: Connection, alarm: Stored, whose: str) -> None:
    _update(connection, alarm.id, mark=whose)


def of_device(connection: Connection, device_id: str) -> list[Stored]:
    """Those that have been told, newest first."""
    told = select(alarms).where(alarms.c.device_id == device_id, alarms.c.event_id.is_not(None))
    return list(map(_stored, connection.execute(told.order_by(alarms.c.event_id.desc()))))


def unmarked(connection: Connection, limit: int) -> list[Stored]:
    """Newest first."""
    query = select(alarms).where(_UNMARKED).order_by(alarms.c.event_id.desc()).limit(limit)
    return list(map(_stored, connection.execute(query)))


def count_unmarked(connection: Connection) -> int:
    return connection.execute(select(func.count()).where(_UNMARKED)).scalar_one()


def prune(connection: Connection, before: float, now: Now) -> None:
    """An alarm stays as long as its event, which counts from its arrival, however long ago it happened."""
    has_event = select(events_table.c.id).where(events_table.c.id == alarms.c.event_id).exists()
    is_recent = alarms.c.last_at.between(before, now.future)
    connection.execute(alarms.delete().where(~is_recent, ~has_event, alarms.c.due_at.is_(None)))
