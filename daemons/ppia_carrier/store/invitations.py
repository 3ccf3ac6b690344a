"""Invitations: single-use, expiring, and stored only as hashes."""

import hashlib
import secrets
from collections.abc import Iterator
from typing import NamedTuple

from sqlalchemy import Connection, select

from ppia.clock import timestamp
from ppia.errors import BadInput
from ppia_carrier.store import audit
from ppia_carrier.store.schema import invitations

# An invitation is kept this long after it expires, so that whoever uses it late is told "expired", not "unknown".
_KEEP_SECONDS = 30 * 86400
# An invitation that is being learnt with stays good this long after the device last said so, which outlasts a leave.
_HOLD_SECONDS = 30 * 86400


class OpenInvitation(NamedTuple):
    user: str
    expires_at: float
    learning_salt: bytes | None


def token_hash(token: bytes) -> bytes:
    return hashlib.sha256(token).digest()


def create(connection: Connection, user: str, now: float, seconds: float) -> bytes:
    token = secrets.token_bytes(32)
    row = {"token_hash": token_hash(token), "user_name": user, "expires_at": now + seconds}
    connection.execute(invitations.insert(), row)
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
        return OpenInvitation(row.user_name, row.expires_at, row.learning_salt)
    raise BadInput(f"this invitation {fault}; ask the operator for a new one", "bad-invitation")


def _update(connection: Connection, token: bytes, **columns: object) -> None:
    connection.execute(invitations.update().where(invitations.c.token_hash == token_hash(token)), columns)


def hold(connection: Connection, token: bytes, now: float) -> OpenInvitation:
    """For a device that is learning. The key to what it saves meanwhile is derived from the salt."""
    user, expires_at, salt = check(connection, token, now, lock=True)
    held = OpenInvitation(user, max(expires_at, now + _HOLD_SECONDS), salt or secrets.token_bytes(32))
    _update(connection, token, expires_at=held.expires_at, learning_salt=held.learning_salt)
    return held


def spend(connection: Connection, token: bytes, now: float) -> str:
    """Returns the invited user. Whatever was saved while learning can never be read again."""
    user = check(connection, token, now, lock=True).user
    _update(connection, token, spent_at=now, learning_salt=None)
    return user


def withdraw(connection: Connection, user: str | None = None) -> int:
    """Delete the unused invitations of one user, or of all."""
    unused = invitations.delete().where(invitations.c.spent_at.is_(None))
    return connection.execute(unused if user is None else unused.where(invitations.c.user_name == user)).rowcount


def invited_users(connection: Connection, now: float) -> Iterator[str]:
    """Everybody who has an invitation that could still be used."""
    usable = invitations.c.spent_at.is_(None) & (invitations.c.expires_at > now)
    return iter(connection.scalars(select(invitations.c.user_name).where(usable).execution_options(yield_per=1000)))


def prune(connection: Connection, now: float) -> None:
    connection.execute(invitations.delete().where(invitations.c.expires_at < now - _KEEP_SECONDS))
