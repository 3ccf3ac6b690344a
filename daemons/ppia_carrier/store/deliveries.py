"""The queue of events that each receiver is still to be sent.

Whoever writes an event need know no receiver. Each receiver has a place in the list of events, and `take` queues what
lies past it. A queued event is then *claimed* for a while, and leaves the queue only when the receiver has answered it.
If the carrier dies meanwhile, the claim runs out, and any carrier on this store sends it again.

A receiver is known by its URL and format, so one whose URL is corrected looks like one that left and one that came.
Nothing says which became which. So each that comes is given all that waits for those that left, of the types that it
asks for. At worst it gets an event twice.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, case, func, literal, select, true

from ppia.common.backoff import Backoff
from ppia.decisions.judgement import DAY
from ppia_carrier.events import URGENT, Event
from ppia_carrier.store import ages, events
from ppia_carrier.store.database import serialise
from ppia_carrier.store.schema import deliveries, receivers
from ppia_carrier.store.schema import events as events_table

MOST_QUEUED = 10_000  # for each receiver
LONGEST_QUEUED_SECONDS = 7 * DAY
CLAIM_SECONDS = 20
LONGEST_RETRY_SECONDS = 300
LONGEST_PAUSE_SECONDS = 3600

_events = events_table.c
_URGENT_FIRST = _events.type.in_(URGENT).desc()
_JOINED = deliveries.join(events_table, deliveries.c.event_id == _events.id)


class Backlog(NamedTuple):
    size: int
    oldest_at: float | None
    has_work: bool


class Taken(NamedTuple):
    event: Event | None
    dropped: int  # events that the queue's bounds have just pushed out
    tries: int = 0  # that have failed
    done: Collection[str] = ()  # the event's messages that need no further try


def _is_due(now: float) -> ColumnElement[bool]:
    # A time too far ahead was written before the clock was set back.
    return (deliveries.c.due_at <= now) | (deliveries.c.due_at > now + 2 * LONGEST_RETRY_SECONDS)


def _pause_left(connection: Connection, receiver: str, now: float) -> float:
    until = connection.scalar(select(receivers.c.paused_until).where(receivers.c.id == receiver))
    # Here too, a time too far ahead was written before the clock was set back.
    if until is None or until > now + 2 * LONGEST_PAUSE_SECONDS:
        return 0
    return max(0, until - now)


def pause(connection: Connection, receiver: str, seconds: float, now: float) -> None:
    """Have every carrier on this store send the receiver nothing for so long. A longer pause stays."""
    connection.execute(select(receivers.c.id).where(receivers.c.id == receiver).with_for_update())
    until = now + max(min(seconds, LONGEST_PAUSE_SECONDS), _pause_left(connection, receiver, now))
    connection.execute(receivers.update().where(receivers.c.id == receiver), {"paused_until": until})


def _place(receiver: str) -> ColumnElement[int]:
    return select(receivers.c.queued_through).where(receivers.c.id == receiver).scalar_subquery()


def _unqueued(receiver: str, types: Collection[str]) -> ColumnElement[bool]:
    return (_events.id > _place(receiver)) & _events.type.in_(types) & (_events.sent == true())


def backlog(connection: Connection, receiver: str, types: Collection[str], now: float) -> Backlog:
    summary = select(func.count(), func.min(_events.at), func.count(case((_is_due(now), 1)))).select_from(_JOINED)
    queued, oldest_at, due = connection.execute(summary.where(deliveries.c.receiver == receiver)).one()
    fresh = select(func.count(), func.min(_events.at)).where(_unqueued(receiver, types))
    unqueued, first_at = connection.execute(fresh).one()
    # The place also moves past events that are not wanted, so that they are not sent once the types have changed.
    is_behind = connection.scalar(select(_events.id).where(_events.id > _place(receiver)).limit(1)) is not None
    has_work = bool(due or is_behind) and not _pause_left(connection, receiver, now)
    return Backlog(queued + unqueued, oldest_at or first_at, has_work)


def count_about(connection: Connection, receiver: str, types: Collection[str], user: str) -> int:
    queued = _events.id.in_(select(deliveries.c.event_id).where(deliveries.c.receiver == receiver))
    query = select(func.count()).where(_events.user_name == user, queued | _unqueued(receiver, types))
    return connection.execute(query).scalar_one()


def _enqueue(connection: Connection, receiver: str, *conditions: ColumnElement[bool]) -> None:
    queued = select(deliveries.c.event_id).where(deliveries.c.receiver == receiver)
    fresh = select(literal(receiver), _events.id, literal(0.0), literal(0)).where(
        _events.id.not_in(queued), *conditions
    )
    connection.execute(deliveries.insert().from_select(["receiver", "event_id", "due_at", "tries"], fresh))


def _queue_new_events(connection: Connection, receiver: str, types: Collection[str]) -> bool:
    """This locks the receiver's row. Returns whether its place has moved."""
    this = receivers.c.id == receiver
    place = connection.scalar(select(receivers.c.queued_through).where(this).with_for_update())
    last = events.last_id(connection)
    if place is None or last <= place:
        return False
    _enqueue(connection, receiver, _unqueued(receiver, types), _events.id <= last)
    connection.execute(receivers.update().where(this), {"queued_through": last})
    return True


def register(connection: Connection, wanted: Mapping[str, Collection[str]]) -> int:
    """Takes the types that each receiver in the config asks for. Returns how many events are left with no receiver.

    A new receiver is sent what happens from now on, and what waits for those that have left.
    """
    serialise(connection)
    known = {row.id: row.types for row in connection.execute(select(receivers).with_for_update())}
    for receiver, types_so_far in known.items():
        if types_so_far and types_so_far != list(wanted.get(receiver, ())):
            _queue_new_events(connection, receiver, types_so_far)
    for receiver in known.keys() - wanted.keys():
        connection.execute(receivers.update().where(receivers.c.id == receiver), {"types": []})
    orphaned = deliveries.c.receiver.not_in(wanted)
    waiting = _events.id.in_(select(deliveries.c.event_id).where(orphaned))
    inherited: set[str] = set()
    for receiver, types in wanted.items():
        if receiver not in known:
            connection.execute(receivers.insert(), {"id": receiver, "queued_through": events.last_id(connection)})
        if receiver not in known or known[receiver] == []:
            _enqueue(connection, receiver, waiting, _events.type.in_(types))
            inherited.update(types)
        connection.execute(receivers.update().where(receivers.c.id == receiver), {"types": list(types)})
    handed_over = select(_events.id).where(_events.type.in_(inherited))
    connection.execute(deliveries.delete().where(orphaned, deliveries.c.event_id.in_(handed_over)))
    return connection.execute(select(func.count()).where(orphaned)).scalar_one()


def _queued_before(before: float) -> ColumnElement[bool]:
    queued = _events.id.in_(select(deliveries.c.event_id).correlate(None))
    return deliveries.c.event_id.in_(ages.older(events_table, before, queued))


def _drop_excess(connection: Connection, receiver: str, stale_before: float) -> int:
    ours = deliveries.c.receiver == receiver
    queued = select(deliveries.c.event_id).select_from(_JOINED).where(ours)
    excess = queued.order_by(_URGENT_FIRST, _events.id.desc()).offset(MOST_QUEUED)
    return sum(
        connection.execute(deliveries.delete().where(ours, which)).rowcount
        for which in (_queued_before(stale_before), deliveries.c.event_id.in_(excess))
    )


def _update(connection: Connection, receiver: str, event_id: int, **columns: object) -> None:
    this = deliveries.update().where(deliveries.c.receiver == receiver, deliveries.c.event_id == event_id)
    connection.execute(this, columns)


def take(connection: Connection, receiver: str, types: Collection[str], now: float, failing: bool = False) -> Taken:
    """Queue the new events, and claim the one that is next: an urgent one, then the least tried, then the oldest.

    If the last try was `failing`, the least tried goes even before an urgent one. So however many alarms a receiver
    refuses, they cannot take all its turns.
    """
    stale_before = ages.earliest(connection, now) - LONGEST_QUEUED_SECONDS
    dropped = 0
    if _queue_new_events(connection, receiver, types):
        dropped = _drop_excess(connection, receiver, stale_before)
    if _pause_left(connection, receiver, now):
        return Taken(None, dropped)
    due = select(events_table, deliveries.c.tries, deliveries.c.done).select_from(_JOINED)
    due = due.where(deliveries.c.receiver == receiver, _is_due(now))
    if failing:
        due = due.order_by(deliveries.c.tries)
    row = connection.execute(due.order_by(_URGENT_FIRST, deliveries.c.tries, _events.id).limit(1)).first()
    if row is None:
        return Taken(None, dropped)
    if (row.kept_from or row.at) < stale_before and (stale := _drop_excess(connection, receiver, stale_before)):
        return Taken(None, dropped + stale)
    _update(connection, receiver, row.id, due_at=now + CLAIM_SECONDS)
    return Taken(events.from_row(row), dropped, row.tries, row.done or ())


def finish(connection: Connection, receiver: str, event_id: int) -> None:
    connection.execute(deliveries.delete().where(deliveries.c.receiver == receiver, deliveries.c.event_id == event_id))


def put_back(connection: Connection, receiver: str, event_id: int, now: float, done: Collection[str] = ()) -> None:
    """Each failure doubles this event's own wait. `done` names those of its messages that are not to be sent again."""
    this = (deliveries.c.receiver == receiver) & (deliveries.c.event_id == event_id)
    tries = connection.scalar(select(deliveries.c.tries).where(this)) or 0
    wait = Backoff(first=1, longest=LONGEST_RETRY_SECONDS, failures=tries).next_delay()
    _update(connection, receiver, event_id, tries=tries + 1, due_at=now + wait, done=list(done))


def has_unsettled_alarm(connection: Connection, user: str | None, now: float) -> bool:
    """Whether an alarm of this user's was raised or escalated within a queue's lifetime, and has not settled since."""
    recent = select(events_table).where(_events.user_name == user, _events.at > now - LONGEST_QUEUED_SECONDS)
    about_alarms = recent.where(_events.type.in_([*URGENT, "alarm-settled"])).order_by(_events.id)
    latest = {row.details.get("alarm", row.id): row.type for row in connection.execute(about_alarms)}
    return any(kind in URGENT for kind in latest.values())


def prune(connection: Connection, now: float) -> int:
    """For the queues of receivers that are in no config any more. A live queue is cut, and counted, a day sooner."""
    return connection.execute(deliveries.delete().where(_queued_before(now - LONGEST_QUEUED_SECONDS - DAY))).rowcount
