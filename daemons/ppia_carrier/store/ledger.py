"""The ledger: what no restore takes back.

A restore puts the store back to an earlier moment, but whoever was shut out since then must stay out. Each such act is
therefore also an entry here. Entries are never pruned, or dropped by a restore. Only forgetting a user changes any:
their name gives way to its hash.

An entry's time only tells it from others of the same subject, and is never compared with anything. A backup that holds
an entry was taken after the act, and a backup that lacks it was not. A wrong clock thus cannot bring a device back.
`transfer.catch_up` repeats the acts that a store lacks.

The store itself may be what is lost, so the operator's commands keep a copy of the entries in the key folder.
"""

import hashlib
import math
import os
from enum import StrEnum
from pathlib import Path
from typing import Literal, NamedTuple

import msgspec
from sqlalchemy import Connection, select

from ppia.errors import BadInput, os_reason
from ppia.files import replacing
from ppia_carrier.store.schema import ledger

COPY_NAME = "revocations.json"
# Every key that was ever enrolled has a row of this kind, so that none is enrolled twice. It shuts nobody out, and so
# is no `Entry`.
ENROLLED_KEY = "key"


class Act(StrEnum):
    REVOKE_DEVICE = "revoke-device"
    REVOKE_USER = "revoke-user"
    REPLACE_KEY = "replace-key"
    REMOVE_APPLICATION = "remove-application"
    FORGET_USER = "forget-user"
    REVOKE_KEY = "revoke-key"  # of a device whose row was erased


class Entry(NamedTuple):
    kind: Act
    subject: str  # a device's id, a user's name or its hash, an audience, or a key's fingerprint
    at: float


class _Copy(msgspec.Struct):
    version: Literal[1, 2]  # 2 has the acts of forgetting
    entries: list[Entry]


def _times(connection: Connection, kind: str, subject: str) -> set[float]:
    return set(connection.scalars(select(ledger.c.at).where(ledger.c.kind == kind, ledger.c.subject == subject)))


def record(connection: Connection, kind: str, subject: str, at: float) -> None:
    taken = _times(connection, kind, subject)
    while at in taken:  # Two acts must stay two entries, even if the clock gave both the same time.
        at = math.nextafter(at, math.inf)
    connection.execute(ledger.insert(), {"kind": kind, "subject": subject, "at": at})


def key_was_enrolled(connection: Connection, key_fingerprint: bytes) -> bool:
    return bool(_times(connection, ENROLLED_KEY, key_fingerprint.hex()))


def key_is_revoked(connection: Connection, key_fingerprint: bytes) -> bool:
    return bool(_times(connection, Act.REVOKE_KEY, key_fingerprint.hex()))


def name_hash(user: str) -> str:
    return hashlib.sha256(b"ppia forgotten user\0" + user.encode()).hexdigest()


def hide_name(connection: Connection, user: str) -> int:
    """Turn each revocation of this user into an entry of forgetting, with the same time. Returns their number."""
    theirs = ledger.update().where(ledger.c.kind == Act.REVOKE_USER.value, ledger.c.subject == user)
    return connection.execute(theirs, {"kind": Act.FORGET_USER.value, "subject": name_hash(user)}).rowcount


def with_hidden_names(known: set[Entry]) -> set[Entry]:
    """The revocations that `hide_name` has since changed. A backup or an old copy still has them with the name."""
    revocations = (entry for entry in known if entry.kind is Act.REVOKE_USER)
    return {entry for entry in revocations if Entry(Act.FORGET_USER, name_hash(entry.subject), entry.at) in known}


def remove(connection: Connection, entry: Entry) -> None:
    this = (ledger.c.kind == entry.kind.value) & (ledger.c.subject == entry.subject) & (ledger.c.at == entry.at)
    connection.execute(ledger.delete().where(this))


def entries(connection: Connection) -> set[Entry]:
    rows = connection.execute(select(ledger).where(ledger.c.kind.in_([act.value for act in Act])))
    return {Entry(Act(row.kind), row.subject, row.at) for row in rows}


def read_copy(key_folder: Path) -> set[Entry]:
    path = key_folder / COPY_NAME
    try:
        return set(msgspec.json.decode(path.read_bytes(), type=_Copy).entries)
    except FileNotFoundError:
        return set()
    except OSError as error:
        raise BadInput(f"cannot read {path}: {os_reason(error)}; run as the carrier's user") from None
    except ValueError:
        raise BadInput(f"{path} is damaged or from a newer ppia; restore it, or move it aside") from None


def update_copy(key_folder: Path, known: set[Entry]) -> None:
    if known <= read_copy(key_folder):
        return
    path = key_folder / COPY_NAME
    try:
        with replacing(path) as draft:
            # It is read again here, where another command that writes it has to wait.
            merged = known | read_copy(key_folder)
            forgets = any(entry.kind is Act.FORGET_USER for entry in merged)
            draft.write_bytes(
                msgspec.json.encode(_Copy(2 if forgets else 1, sorted(merged - with_hidden_names(merged))))
            )
            if os.geteuid() == 0:
                owner = key_folder.stat()
                os.chown(draft, owner.st_uid, owner.st_gid, follow_symlinks=False)
    except OSError as error:
        raise BadInput(f"cannot write {path}: {os_reason(error)}") from None
