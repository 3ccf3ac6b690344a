"""Registered applications, and the verdicts that they may still redeem. Secrets and tokens are stored as hashes."""

import hashlib
import secrets
from collections.abc import Collection
from typing import Any, NamedTuple

from sqlalchemy import Connection, select

from ppia.errors import BadInput
from ppia_carrier.config import MAX_VERDICT_SECONDS
from ppia_carrier.horizon import Now
from ppia_carrier.store import audit, invitations, ledger
from ppia_carrier.store.database import serialise
from ppia_carrier.store.schema import applications, devices, verdicts

_SKEW_SECONDS = 60


class Application(NamedTuple):
    audience: str
    registered_at: float
    manages: bool  # whether it may renew, invite, list and revoke devices


_APPLICATIONS = select(applications.c.audience, applications.c.registered_at, applications.c.manages)


def _hash(text: str) -> bytes:
    return hashlib.sha256(text.encode()).digest()


def register(connection: Connection, audience: str, now: float, *, manages: bool = False) -> str:
    """Returns the application's secret."""
    serialise(connection)
    if audience in registered(connection):
        raise BadInput(
            f"'{audience}' is already registered; to change its secret or rights, remove it and add it again"
        )
    secret = secrets.token_hex(32)
    row = {"audience": audience, "secret_hash": _hash(secret), "registered_at": now, "manages": manages}
    connection.execute(applications.insert(), row)
    audit.append(connection, now, audit.AddApplication(audience, manages))
    return secret


def unregister(connection: Connection, audience: str, now: float) -> None:
    invitations.withdraw_made_by(connection, audience, now)
    if not connection.execute(applications.delete().where(applications.c.audience == audience)).rowcount:
        raise BadInput(f"'{audience}' is not registered; see 'ppia-carrier app list'")
    ledger.record(connection, ledger.Act.REMOVE_APPLICATION, audience, now)
    audit.append(connection, now, audit.RemoveApplication(audience))


def registered(connection: Connection) -> dict[str, Application]:
    rows = connection.execute(_APPLICATIONS.order_by(applications.c.audience))
    return {row.audience: Application(*row) for row in rows}


def application_of(connection: Connection, secret: str) -> Application | None:
    row = connection.execute(_APPLICATIONS.where(applications.c.secret_hash == _hash(secret))).first()
    return Application(*row) if row else None


def remember(connection: Connection, token: str, claims: dict[str, Any], scores: dict[str, int]) -> None:
    row = {"token_hash": _hash(token), "audience": claims["aud"], "device_id": claims["device"]}
    connection.execute(verdicts.insert(), row | {"expires_at": claims["exp"], "answer": claims | {"scores": scores}})


def redeem(
    connection: Connection, token: str, audience: str, now: float, stamps: Collection[str] = ()
) -> dict[str, Any] | None:
    """Return the verdict's claims and scores, only once, and only if its stamp is among `stamps` or it has none.

    If two carriers race, only one of them deletes the row.
    """
    stamp = verdicts.c.answer["stamp"].as_string()
    live = verdicts.delete().where(
        verdicts.c.token_hash == _hash(token),
        verdicts.c.audience == audience,
        verdicts.c.expires_at > now,
        stamp.is_(None) | stamp.in_([each for each in stamps if each.isalnum()]),  # PostgreSQL takes no NUL in text.
        # A verdict that was issued while a clock ran ahead would otherwise stay good for as long as the clock was out.
        verdicts.c.answer["iat"].as_float() <= now + _SKEW_SECONDS,
        select(devices.c.id).where(devices.c.id == verdicts.c.device_id, devices.c.revoked_at.is_(None)).exists(),
    )
    answer: dict[str, Any] | None = connection.scalar(live.returning(verdicts.c.answer))
    if answer:
        audit.append(connection, now, audit.Redeem(audience, answer["jti"]), answer["sub"], answer["device"])
    return answer


def prune(connection: Connection, now: Now) -> None:
    """One from a clock that ran ahead goes too, as it would become good when its time came."""
    in_time = verdicts.c.expires_at.between(now.earliest, now.future + MAX_VERDICT_SECONDS)
    connection.execute(verdicts.delete().where(~in_time))
