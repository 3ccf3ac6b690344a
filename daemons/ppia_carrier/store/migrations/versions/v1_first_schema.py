"""The first schema. A released migration never changes."""

from alembic import op
from sqlalchemy import JSON, BigInteger, Column, Double, ForeignKey, Integer, LargeBinary, Text

revision = "1"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "settings",
        Column("name", Text, primary_key=True),
        Column("value", Text, nullable=False),
    )
    op.create_table(
        "policies",
        Column("id", Text, primary_key=True),
        Column("shape", LargeBinary, nullable=False),
        Column("rule", LargeBinary, nullable=False),
    )
    op.create_table(
        "invitations",
        Column("token_hash", LargeBinary, primary_key=True),
        Column("user_name", Text, nullable=False),
        Column("expires_at", Double, nullable=False),
        Column("spent_at", Double),
    )
    op.create_table(
        "devices",
        Column("id", Text, primary_key=True),
        Column("user_name", Text, nullable=False, index=True),
        Column("key_fingerprint", LargeBinary, nullable=False, unique=True),
        Column("enrolment", LargeBinary, nullable=False),
        Column("policy_id", Text, ForeignKey("policies.id"), nullable=False),
        Column("thresholds", JSON, nullable=False),
        Column("enrolled_at", Double, nullable=False),
        Column("last_attempt_at", Double),
        Column("revoked_at", Double),
        Column("failures", Integer, nullable=False),
        Column("lockouts", Integer, nullable=False),
        Column("locked_at", Double, nullable=False),
        Column("locked_seconds", Double, nullable=False),
    )
    op.create_table(
        "records",
        Column("device_id", Text, ForeignKey("devices.id"), primary_key=True),
        Column("features", LargeBinary, nullable=False),
        Column("checksum", LargeBinary, nullable=False),
    )
    op.create_table(
        "audit",
        Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
        Column("at", Double, nullable=False, index=True),
        Column("event", Text, nullable=False),
        Column("user_name", Text),
        Column("device_id", Text),
        Column("details", JSON, nullable=False),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "verdicts",
        Column("token_hash", LargeBinary, primary_key=True),
        Column("audience", Text, nullable=False),
        Column("device_id", Text, nullable=False),
        Column("expires_at", Double, nullable=False),
        Column("answer", JSON, nullable=False),
    )
    op.create_table(
        "applications",
        Column("audience", Text, primary_key=True),
        Column("secret_hash", LargeBinary, nullable=False, unique=True),
        Column("registered_at", Double, nullable=False),
    )
