"""Invitations: single-use, expiring, and stored only as hashes.

A device that is learning has no identity yet, so what it reports of its progress is kept with its invitation.
"""

import hashlib
import secrets
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import ColumnElement, Connection, Row, Select, case, func, select

from ppia.common.clock import timestamp
from ppia.errors import BadInput
from ppia.wire.messages import DeskReport
from ppia_carrier.events import InvitationExpired
from ppia_carrier.horizon import Now
from ppia_carrier.store import audit, events
from ppia_carrier.store.reports import StoredReport
from ppia_carrier.store.schema import devices, invitations

# An invitation is kept this long after it expires, so that whoever uses it late is told "expired", not "unknown".
_KEEP_SECONDS = 30 * 86400
# An invitation that is being learnt with stays good this long after the device last said so, which outlasts a leave.
_HOLD_SECONDS = 30 * 86400
_EXPIRED_BATCH = 100
STATES = ("stuck", "expired", "learning", "invited")


class OpenInvitation(NamedTuple):
    user: str
    expires_at: float
    learning_salt: bytes | None
    invited_by: str | None  # an application's audience, or None for an operator


class Unfinished(NamedTuple):
    user: str
    state: str  # one of STATES
    created_at: float | None  # A store of an earlier version did not keep it.
    expires_at: float
    heard_at: float | None
    progressed_at: float | None
    report: StoredReport | None


def token_hash(token: bytes) -> bytes:
    return hashlib.sha256(token).digest()


def new_token() -> bytes:
    return secrets.token_bytes(32)


def create(
    connection: Connection,
    user: str,
    now: float,
    seconds: float,
    token: bytes | None = None,
    invited_by: str | None = None,
) -> bytes:
    token = token or new_token()
    row = {"token_hash": token_hash(token), "user_name": user, "created_at": now, "expires_at": now + seconds}
    connection.execute(invitations.insert(), row | {"invited_by": invited_by})
    audit.append(connection, now, audit.Invite(timestamp(now + seconds)), user)
    return token


def check(connection: Connection, token: bytes, now: float, *, lock: bool = False) -> OpenInvitation:
    query = select(invitations).where(invitations.c.token_hash == token_hash(token))
    row = connection.execute(query.with_for_update() if lock else query).first()
    if row is None:
        fault = "is unknown here, or was withdrawn"
    elif row.spent_at is not None:
        fault = f"was already used at {timestamp(row.spent_at)}"
    elif row.expires_at <= now:
        fault = f"expired at {timestamp(row.expires_at)} (the carrier's clock says {timestamp(now)})"
    else:
        return OpenInvitation(row.user_name, row.expires_at, row.learning_salt, row.invited_by)
    raise BadInput(f"this invitation {fault}; ask the operator for a new one", "bad-invitation")


def _update(connection: Connection, token: bytes, **columns: object) -> None:
    connection.execute(invitations.update().where(invitations.c.token_hash == token_hash(token)), columns)


def hold(connection: Connection, token: bytes, now: float, report: DeskReport | None = None) -> OpenInvitation:
    """For a device that is learning. The key to what it saves meanwhile is derived from the salt."""
    user, expires_at, salt, invited_by = check(connection, token, now, lock=True)
    held = OpenInvitation(user, max(expires_at, now + _HOLD_SECONDS), salt or secrets.token_bytes(32), invited_by)
    _update(connection, token, expires_at=held.expires_at, learning_salt=held.learning_salt)
    if report:
        earlier = connection.scalar(select(invitations.c.desk).where(invitations.c.token_hash == token_hash(token)))
        progress = {} if earlier and earlier["learning"] == report.learning else {"progressed_at": now}
        _update(connection, token, desk=msgspec.to_builtins(StoredReport.of(report)), heard_at=now, **progress)
    return held


def spend(connection: Connection, token: bytes, now: float) -> OpenInvitation:
    """Use an invitation up. Whatever was saved while learning can never be read again."""
    invitation = check(connection, token, now, lock=True)
    _update(connection, token, spent_at=now, learning_salt=None, desk=None)
    return invitation


def withdraw(connection: Connection, user: str | None = None) -> int:
    """Delete the unused invitations of one user, or of all."""
    unused = invitations.delete().where(invitations.c.spent_at.is_(None))
    return connection.execute(unused if user is None else unused.where(invitations.c.user_name == user)).rowcount


def withdraw_made_by(connection: Connection, audience: str, now: float) -> None:
    """Delete an application's unused invitations, as whoever had its secret may hold them."""
    unused = invitations.delete().where(invitations.c.spent_at.is_(None), invitations.c.invited_by == audience)
    for user, number in Counter(connection.scalars(unused.returning(invitations.c.user_name))).items():
        audit.append(connection, now, audit.Withdraw(number), user)


def cancel(connection: Connection, token: bytes) -> bool:
    """Delete one invitation, unless it was used. Returns whether there was one to delete."""
    unused = invitations.delete().where(invitations.c.spent_at.is_(None), invitations.c.token_hash == token_hash(token))
    return bool(connection.execute(unused).rowcount)


def any_usable(connection: Connection, user: str, now: float) -> bool:
    """This locks all of the user's invitations."""
    rows = connection.execute(select(invitations).where(invitations.c.user_name == user).with_for_update())
    return any(row.spent_at is None and row.expires_at > now for row in rows.all())


def invited_users(connection: Connection, now: float) -> Iterator[str]:
    """Everybody who has an invitation that could still be used."""
    usable = invitations.c.spent_at.is_(None) & (invitations.c.expires_at > now)
    return iter(connection.scalars(select(invitations.c.user_name).where(usable).execution_options(yield_per=1000)))


def _state(now: float, since: float) -> ColumnElement[str]:
    in_trouble = invitations.c.desk["trouble"].as_string().is_not(None)
    return case(
        (invitations.c.expires_at <= now, "expired"),
        (invitations.c.heard_at.is_(None), "invited"),
        ((invitations.c.progressed_at < since) | in_trouble, "stuck"),
        else_="learning",
    )


def _still_matters(now: float) -> ColumnElement[bool]:
    """Unused, and if it has expired, the user has neither enrolled nor been invited since."""
    user, created_at, later = invitations.c.user_name, func.coalesce(invitations.c.created_at, 0), invitations.alias()
    enrolled = select(devices.c.id).where(devices.c.user_name == user, devices.c.enrolled_at >= created_at)
    invited = select(later.c.user_name).where(later.c.user_name == user, later.c.created_at > created_at)
    return invitations.c.spent_at.is_(None) & (
        (invitations.c.expires_at > now) | ~(enrolled.exists() | invited.exists())
    )


def _unfinished(row: Row[Any]) -> Unfinished:
    report = msgspec.convert(row.desk, StoredReport) if row.desk else None
    return Unfinished(row.user_name, row.state, row.created_at, row.expires_at, row.heard_at, row.progressed_at, report)


def unfinished(
    connection: Connection,
    now: float,
    since: float,
    states: Collection[str] = STATES,
    limit: int | None = None,
    offset: int = 0,
) -> Iterator[Unfinished]:
    """By user's name. A device that reports trouble, or has made no progress `since` then, is stuck."""
    state = _state(now, since)
    query = select(invitations, state.label("state")).where(_still_matters(now), state.in_(states))
    query = query.order_by(invitations.c.user_name, invitations.c.expires_at).limit(limit).offset(offset)
    return map(_unfinished, connection.execute(query.execution_options(yield_per=1000)))


def count(connection: Connection, now: float, since: float) -> dict[str, int]:
    each = select(_state(now, since).label("state")).where(_still_matters(now)).subquery()
    found = connection.execute(select(each.c.state, func.count()).group_by(each.c.state))
    return dict.fromkeys(STATES, 0) | {row[0]: row[1] for row in found}


def _newly_expired(now: float) -> Select[Any]:
    untold = invitations.c.expiry_told_at.is_(None) & (invitations.c.expires_at <= now)
    return select(invitations).where(untold, _still_matters(now)).limit(_EXPIRED_BATCH)


def any_newly_expired(connection: Connection, now: float) -> bool:
    return connection.execute(_newly_expired(now)).first() is not None


def tell_expired(connection: Connection, by: float, now: float) -> None:
    """For one batch of those that had expired `by` then."""
    for row in connection.execute(_newly_expired(by).with_for_update(skip_locked=True, of=invitations)).all():
        connection.execute(
            invitations.update().where(invitations.c.token_hash == row.token_hash), {"expiry_told_at": now}
        )
        events.append(connection, now, InvitationExpired(row.desk and row.desk["learning"]), row.user_name, None)


def pull_back(connection: Connection, now: Now) -> None:
    """One that was made while a clock ran ahead is good for as long as was meant, from now."""
    lifetime = invitations.c.expires_at - invitations.c.created_at
    ahead = invitations.update().where(invitations.c.created_at > now.future)
    connection.execute(ahead.values(created_at=now.latest, expires_at=now.latest + lifetime))


def prune(connection: Connection, now: float) -> None:
    connection.execute(invitations.delete().where(invitations.c.expires_at < now - _KEEP_SECONDS))
