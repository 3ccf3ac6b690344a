"""The copy of the ledger in the key folder, for the day that the store itself is lost.

On that day an operator is likely to unpack an older archive of the folder over it, and with that an older
`revocations.json`. So the entries also stand in a twin, which is named after its content. No archive can have other
content under that name, so unpacking one only adds files. All the files count, and the next update joins them.
"""

import hashlib
import os
from pathlib import Path
from typing import Literal

import msgspec

from ppia.common.files import replacing
from ppia.errors import BadInput, os_reason
from ppia_carrier.store.ledger import Entry, with_hidden_names

NAME = "revocations.json"


class _Copy(msgspec.Struct):
    version: Literal[1, 2, 3]  # Each knows more kinds of act than the one before.
    entries: list[Entry]


def _files(key_folder: Path) -> dict[Path, bytes]:
    while True:
        try:
            paths = [path for path in key_folder.iterdir() if path.name == NAME or path.match("revocations-*.json")]
            return {path: path.read_bytes() for path in paths}
        except OSError as error:
            # An update may just have put a newer twin in the place of one that was listed.
            if not isinstance(error, FileNotFoundError) or os.path.lexists(error.filename) or not key_folder.is_dir():
                raise BadInput(f"cannot read {error.filename}: {os_reason(error)}; run as the carrier's user") from None


def _entries(files: dict[Path, bytes]) -> set[Entry]:
    found: set[Entry] = set()
    for path, data in files.items():
        try:
            found.update(msgspec.json.decode(data, type=_Copy).entries)
        except ValueError:
            raise BadInput(f"{path} is damaged or from a newer ppia; restore it, or move it aside") from None
    return found


def read(key_folder: Path) -> set[Entry]:
    return _entries(_files(key_folder))


def _joined(key_folder: Path, files: dict[Path, bytes], known: set[Entry]) -> dict[Path, bytes]:
    """The files that should take the place of these."""
    if not (merged := known | _entries(files)):
        return files
    data = msgspec.json.encode(_Copy(3, sorted(merged - with_hidden_names(merged))))
    twin = f"revocations-{hashlib.sha256(data).hexdigest()[:16]}.json"
    return {key_folder / NAME: data, key_folder / twin: data}


def _fill(draft: Path, data: bytes) -> None:
    draft.write_bytes(data)
    if os.geteuid() == 0:
        owner = draft.parent.stat()
        os.chown(draft, owner.st_uid, owner.st_gid, follow_symlinks=False)


def update(key_folder: Path, known: set[Entry]) -> None:
    if _joined(key_folder, files := _files(key_folder), known) == files:
        return
    try:
        with replacing(key_folder / NAME) as draft:
            # They are read again here, where another command that writes them has to wait.
            joined = _joined(key_folder, files := _files(key_folder), known)
            _fill(draft, joined.pop(key_folder / NAME))
            for twin, data in joined.items():
                with replacing(twin) as twins_draft:
                    _fill(twins_draft, data)
            for outdated in files.keys() - joined.keys() - {key_folder / NAME}:
                outdated.unlink()
    except OSError as error:
        raise BadInput(f"cannot write {key_folder / NAME}: {os_reason(error)}") from None
