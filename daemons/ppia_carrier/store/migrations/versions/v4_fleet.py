"""Adds agents' reports, alarms, events and their delivery, daily histograms, and the console's sessions."""

import time

from alembic import op
from sqlalchemy import JSON, BigInteger, Boolean, Column, Double, ForeignKey, Integer, LargeBinary, Text, text

revision = "4"
down_revision = "3"


def _required(kind: type, *names: str) -> list[Column[object]]:
    return [Column(name, kind, nullable=False) for name in names]


def upgrade() -> None:
    op.add_column("devices", Column("heard_at", Double, nullable=False, server_default="0"))
    op.add_column("devices", Column("silent_at", Double))
    op.add_column("devices", Column("trail", JSON))
    op.execute("UPDATE devices SET heard_at = COALESCE(last_attempt_at, enrolled_at)")
    for name in ("created_at", "heard_at", "progressed_at", "expiry_told_at"):
        op.add_column("invitations", Column(name, Double))
    op.add_column("invitations", Column("desk", JSON))
    # What expired before there were events is no news.
    told = text("UPDATE invitations SET expiry_told_at = :now WHERE expires_at < :now")
    op.execute(told.bindparams(now=time.time()))
    op.create_index("ix_invitations_user_name", "invitations", ["user_name"])
    op.create_index("ix_audit_device_id", "audit", ["device_id"])
    op.execute("INSERT INTO settings (name, value) VALUES ('last_event', '0')")

    op.create_table(
        "desks",
        Column("device_id", Text, ForeignKey("devices.id"), primary_key=True),
        Column("reported_at", Double, nullable=False),
        *_required(Text, "host", "version", "watch"),
        *_required(Boolean, "guarded", "protected"),
        Column("learning", Integer),
        Column("trouble", Text),
    )
    op.create_table(
        "histograms",
        Column("device_id", Text, ForeignKey("devices.id"), primary_key=True),
        Column("day", Integer, primary_key=True, index=True),
        Column("counts", JSON, nullable=False),
    )
    op.create_table(
        "alarms",
        Column("id", Text, primary_key=True),
        Column("device_id", Text, nullable=False, index=True),
        *_required(Text, "user_name", "decided_by", "lock"),
        *_required(Double, "began_at", "first_at", "last_at"),
        Column("due_at", Double, index=True),
        Column("event_id", BigInteger, index=True),
        Column("refusals", Integer, nullable=False),
        Column("lock_at", Double),
        Column("passed", JSON, nullable=False),
        Column("mark", Text),
    )
    op.create_table(
        "events",
        Column("id", BigInteger, primary_key=True, autoincrement=False),
        Column("at", Double, nullable=False, index=True),
        Column("type", Text, nullable=False),
        Column("user_name", Text),
        Column("device_id", Text, index=True),
        Column("details", JSON, nullable=False),
        Column("sent", Boolean, nullable=False),
    )
    op.create_table(
        "receivers", Column("id", Text, primary_key=True), Column("queued_through", BigInteger, nullable=False)
    )
    op.create_table(
        "deliveries",
        Column("receiver", Text, primary_key=True),
        Column("event_id", BigInteger, primary_key=True),
        Column("due_at", Double, nullable=False),
        Column("tries", Integer, nullable=False),
    )
    op.create_table(
        "sign_ins",
        Column("token_hash", LargeBinary, primary_key=True),
        *_required(Text, "kind", "operator"),
        Column("expires_at", Double, nullable=False),
    )
