"""Parts a device's profiles from its identity, and gathers all that is counted for it in one column."""

from alembic import op
from sqlalchemy import JSON, Column, ForeignKey, LargeBinary, Text, column, select, table, text

revision = "3"
down_revision = "2"

_STRIKES = ("failures", "lockouts", "locked_at", "locked_seconds")


def upgrade() -> None:
    op.create_table(
        "profiles",
        Column("device_id", Text, ForeignKey("devices.id"), primary_key=True),
        Column("enrolment", LargeBinary, primary_key=True),
        Column("features", LargeBinary, nullable=False),
        Column("checksum", LargeBinary, nullable=False),
    )
    op.execute(
        "INSERT INTO profiles (device_id, enrolment, features, checksum) "
        "SELECT id, enrolment, features, checksum FROM devices JOIN records ON device_id = id"
    )
    op.drop_table("records")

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
