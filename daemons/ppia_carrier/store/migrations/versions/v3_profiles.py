"""Parts a device's profiles from its identity, and gathers all that is counted for it in one column.

It also adds what doubt, saved learning and news need.
"""

from alembic import op
from sqlalchemy import JSON, BigInteger, Column, ForeignKey, Integer, LargeBinary, Text, column, select, table, text

revision = "3"
down_revision = "2"

_STRIKES = ("failures", "lockouts", "locked_at", "locked_seconds")


def upgrade() -> None:
    op.create_table(
        "profiles",
        Column("device_id", Text, ForeignKey("devices.id"), primary_key=True),
        Column("name", Text, primary_key=True),
        Column("number", Integer, nullable=False),
        Column("enrolment", LargeBinary, nullable=False),
        Column("features", LargeBinary, nullable=False),
        Column("checksum", LargeBinary, nullable=False),
    )
    op.execute(
        "INSERT INTO profiles (device_id, name, number, enrolment, features, checksum) "
        "SELECT id, '', 0, enrolment, features, checksum FROM devices JOIN records ON device_id = id"
    )
    op.drop_table("records")
    op.add_column("policies", Column("rule_before_doubt", LargeBinary))
    op.add_column("invitations", Column("learning_salt", LargeBinary))
    op.add_column("devices", Column("protocol", Integer, nullable=False, server_default="1"))
    op.add_column("devices", Column("last_news", BigInteger))

    devices, connection = (
        table("devices", column("id"), column("counters", JSON), *map(column, _STRIKES)),
        op.get_bind(),
    )
    struck = select(devices).where(text(" OR ".join(f"{name} > 0" for name in _STRIKES)))
    for device_id, counters, *strikes in connection.execute(struck).all():
        tally = (counters or {}) | {"strikes": strikes}
        connection.execute(devices.update().where(devices.c.id == device_id).values(counters=tally))
    for name in ("enrolment", *_STRIKES):
        op.execute(f"ALTER TABLE devices DROP COLUMN {name}")
