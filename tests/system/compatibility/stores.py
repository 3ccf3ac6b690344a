"""Putting a released store in place, and comparing what it holds."""

from pathlib import Path

from alembic import command
from alembic.config import Config
from sqlalchemy import JSON, MetaData, create_engine, select

from ppia_carrier.store import database as database_module

# The counts of a day fade with time, and a desk falls silent.
AGEING_KEYS = {"failures_today", "near_misses_today", "watch_failures_today", "condition", "protected"}


def holds(rows, recorded):
    """A later release may add keys to a row, but not drop or change one."""
    recorded = [{key: value for key, value in row.items() if key not in AGEING_KEYS} for row in recorded]
    return len(rows) == len(recorded) and all(
        old.items() <= row.items() for old, row in zip(recorded, rows, strict=True)
    )


def load_as_released(file, engine, version):
    """Fill an empty database with the tables and rows that the release would have written there."""
    tables = MetaData()
    with create_engine(f"sqlite:///{file}").connect() as source, engine.begin() as target:
        config = Config(attributes={"connection": target})
        config.set_main_option("script_location", str(Path(database_module.__file__).with_name("migrations")))
        command.upgrade(config, version)
        tables.reflect(source)
        for table in tables.sorted_tables:
            for column in table.columns:
                if isinstance(column.type, JSON):
                    column.type.none_as_null = True  # as the releases wrote it; otherwise NULL becomes JSON's null
            if table.name != "alembic_version" and (rows := source.execute(select(table)).mappings().all()):
                target.execute(table.delete())  # A migration may have put a first row there.
                target.execute(table.insert(), list(map(dict, rows)))
        target.exec_driver_sql("SELECT setval(pg_get_serial_sequence('audit', 'id'), MAX(id)) FROM audit")
    engine.dispose()
