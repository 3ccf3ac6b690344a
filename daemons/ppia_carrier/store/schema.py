"""The tables as the newest migration leaves them. Times are Unix seconds."""

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    text,
)

REVISION = "3"

metadata = MetaData()

settings = Table(
    "settings",
    metadata,
    Column("name", Text, primary_key=True),
    Column("value", Text, nullable=False),
)

policies = Table(
    "policies",
    metadata,
    Column("id", Text, primary_key=True),
    Column("shape", LargeBinary, nullable=False),
    Column("rule", LargeBinary, nullable=False),
    Column("rule_before_doubt", LargeBinary),  # still judges the devices that enrolled by version 1 of the protocol
)

invitations = Table(
    "invitations",
    metadata,
    Column("token_hash", LargeBinary, primary_key=True),
    Column("user_name", Text, nullable=False),
    Column("expires_at", Double, nullable=False),
    Column("spent_at", Double),
    Column("learning_salt", LargeBinary),  # while a device learns with it. No backup holds this
)

devices = Table(
    "devices",
    metadata,
    Column("id", Text, primary_key=True),
    Column("user_name", Text, nullable=False, index=True),
    Column("key_fingerprint", LargeBinary, nullable=False, unique=True),
    Column("policy_id", Text, ForeignKey("policies.id"), nullable=False),
    Column("thresholds", JSON, nullable=False),
    Column("enrolled_at", Double, nullable=False),
    Column("last_attempt_at", Double),
    Column("revoked_at", Double),
    Column("watch_thresholds", JSON(none_as_null=True)),
    Column("counters", JSON(none_as_null=True)),  # the judgement's Tally, or null while nothing is counted
    Column("protocol", Integer, nullable=False, server_default="1"),  # the version by which it enrolled
    Column("last_news", BigInteger),  # the number of the latest news that it has reported
)

# A profile is large and never changes, so it is kept out of `devices`, whose rows are rewritten at every attempt.
profiles = Table(
    "profiles",
    metadata,
    Column("device_id", Text, ForeignKey("devices.id"), primary_key=True),
    Column("name", Text, primary_key=True),  # empty for the first
    Column("number", Integer, nullable=False),  # the order in which they were added, or -1 for one that waits
    Column("enrolment", LargeBinary, nullable=False),
    Column("features", LargeBinary, nullable=False),
    Column("checksum", LargeBinary, nullable=False),
)

_PASSED_WATCH = text("passed_watch IS NOT NULL")

audit = Table(
    "audit",
    metadata,
    Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    Column("at", Double, nullable=False, index=True),
    Column("event", Text, nullable=False),
    Column("user_name", Text),
    Column("device_id", Text),
    Column("details", JSON, nullable=False),
    Column("passed_watch", Boolean),  # true or null; such rows are many, and have a retention of their own
    Index("ix_audit_passed_watch", "passed_watch", "at", sqlite_where=_PASSED_WATCH, postgresql_where=_PASSED_WATCH),
    sqlite_autoincrement=True,
)

verdicts = Table(
    "verdicts",
    metadata,
    Column("token_hash", LargeBinary, primary_key=True),
    Column("audience", Text, nullable=False),
    Column("device_id", Text, nullable=False),
    Column("expires_at", Double, nullable=False),
    Column("answer", JSON, nullable=False),
)

applications = Table(
    "applications",
    metadata,
    Column("audience", Text, primary_key=True),
    Column("secret_hash", LargeBinary, nullable=False, unique=True),
    Column("registered_at", Double, nullable=False),
)

ledger = Table(
    "ledger",
    metadata,
    Column("kind", Text, primary_key=True),
    Column("subject", Text, primary_key=True),
    Column("at", Double, primary_key=True),
)
