"""How each database is opened, and what makes its commits durable and its waits bounded."""

import sqlite3
from pathlib import Path
from typing import Any

from sqlalchemy import Engine, QueuePool, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError, DisconnectionError

from ppia.errors import BadInput, missing_extra

WAIT_SECONDS = 5
CONNECTIONS = 8

_POSTGRES_SETTINGS = {
    "lock_timeout": f"{WAIT_SECONDS}s",
    # Whatever the server's default: an answer is sent only for a commit that is on the disk.
    "synchronous_commit": "on",
    # A carrier that freezes inside a transaction must not keep a device locked away from the other carriers.
    "idle_in_transaction_session_timeout": f"{3 * WAIT_SECONDS}s",
}


def _inode(path: Path) -> int | None:
    try:
        return path.stat().st_ino
    except OSError:
        return None


def sqlite_engine(path: Path) -> Engine:
    def connect() -> sqlite3.Connection:
        # mode=rw: a database that has gone missing is an error, not a fresh start with no lock-outs.
        uri = f"{path.absolute().as_uri()}?mode=rw"
        connection = sqlite3.connect(uri, WAIT_SECONDS, isolation_level=None, check_same_thread=False, uri=True)
        for pragma in ("journal_mode = WAL", "synchronous = FULL", "foreign_keys = ON", "secure_delete = ON"):
            connection.execute(f"PRAGMA {pragma}")
        return connection

    def follow_path(connection: Any, record: Any, proxy: Any) -> None:
        # SQLite would go on writing to a file that was deleted or replaced, where nobody finds the rows again.
        inode = _inode(path)
        if record.info.setdefault("inode", inode) != inode:
            raise DisconnectionError

    engine = create_engine(
        "sqlite://", creator=connect, poolclass=QueuePool, pool_size=CONNECTIONS, hide_parameters=True
    )
    event.listen(engine, "checkout", follow_path)
    return engine


def postgres_engine(url: str) -> Engine:
    try:
        parsed = make_url(url).set(drivername="postgresql+psycopg")
        if "@" in f"{parsed.host}{parsed.database}":  # errors would quote this part of a password
            raise ValueError
    except (ArgumentError, ValueError):
        raise BadInput(
            "store is not a valid URL; write postgresql://USER:PASSWORD@HOST:PORT/DATABASE, with %40 for an @ in the "
            "password"
        ) from None
    defaults = {
        "connect_timeout": str(WAIT_SECONDS),
        "tcp_user_timeout": str(2 * WAIT_SECONDS * 1000),
        "keepalives_idle": str(WAIT_SECONDS),
        "client_encoding": "utf8",
    }
    ours = [f"-c {name}={value}" for name, value in _POSTGRES_SETTINGS.items()]
    options = " ".join([*ours, *parsed.normalized_query.get("options", ())])
    try:
        return create_engine(
            parsed.set(query={**defaults, **parsed.query, "options": options}),
            pool_size=CONNECTIONS,
            pool_pre_ping=True,
            hide_parameters=True,
            isolation_level="READ COMMITTED",
        )
    except ArgumentError:
        raise BadInput("the hosts and ports in the store's URL do not pair up; give each as host=HOST:PORT") from None
    except ImportError:
        raise missing_extra("a PostgreSQL store", "postgres") from None
