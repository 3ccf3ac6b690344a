"""How each database is opened, and what makes its commits durable and its waits bounded."""

import sqlite3
from pathlib import Path

from sqlalchemy import Engine, QueuePool, create_engine, make_url
from sqlalchemy.exc import ArgumentError

from ppia.errors import BadInput, missing_extra

WAIT_SECONDS = 5
CONNECTIONS = 8


def sqlite_engine(path: Path) -> Engine:
    def connect() -> sqlite3.Connection:
        # mode=rw: a database that has gone missing is an error, not a fresh start with no lock-outs.
        uri = f"{path.absolute().as_uri()}?mode=rw"
        connection = sqlite3.connect(uri, WAIT_SECONDS, isolation_level=None, check_same_thread=False, uri=True)
        for pragma in ("journal_mode = WAL", "synchronous = FULL", "foreign_keys = ON", "secure_delete = ON"):
            connection.execute(f"PRAGMA {pragma}")
        return connection

    return create_engine("sqlite://", creator=connect, poolclass=QueuePool, pool_size=CONNECTIONS, hide_parameters=True)


def postgres_engine(url: str) -> Engine:
    try:
        parsed = make_url(url).set(drivername="postgresql+psycopg")
    except (ArgumentError, ValueError):
        raise BadInput("store is not a valid URL; write postgresql://USER:PASSWORD@HOST:PORT/DATABASE") from None
    defaults = {
        "connect_timeout": str(WAIT_SECONDS),
        "tcp_user_timeout": str(2 * WAIT_SECONDS * 1000),
        "keepalives_idle": str(WAIT_SECONDS),
        "client_encoding": "utf8",
        "options": f"-c lock_timeout={WAIT_SECONDS}s",
    }
    try:
        return create_engine(
            parsed.set(query={**defaults, **parsed.query}),
            pool_size=CONNECTIONS,
            pool_pre_ping=True,
            hide_parameters=True,
            isolation_level="READ COMMITTED",
        )
    except ImportError:
        raise missing_extra("a PostgreSQL store", "postgres") from None
