"""Files that are whole or absent, whenever the machine stops."""

import errno
import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_folder(folder: Path) -> None:
    """Make the folder's names durable, where that can be done. Shares refuse it, each with an error of its own."""
    try:
        sync(folder)
    except OSError as error:
        if error.errno in (errno.EIO, errno.ENOSPC, errno.EDQUOT):
            raise


def _claim(draft: Path) -> int:
    """Create and lock `draft`. Another writer's is waited for, and a dead writer's removed."""
    while True:
        try:
            descriptor, ours = os.open(draft, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600), True
        except FileExistsError:
            try:
                descriptor, ours = os.open(draft, os.O_WRONLY | os.O_NOFOLLOW | os.O_NONBLOCK), False
            except FileNotFoundError:
                continue
            except OSError:  # a link, or another user's leftover
                draft.unlink(missing_ok=True)
                continue
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        if _still_named(descriptor, draft):
            if ours:
                return descriptor
            draft.unlink()
        os.close(descriptor)


def _still_named(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.lstat())
    except FileNotFoundError:
        return False


@contextmanager
def replacing(path: Path, mode: int = 0o600) -> Iterator[Path]:
    """Yields an empty file beside `path`, which takes its place, durably, if the block succeeds."""
    draft = path.with_name(f".{path.name}.new")
    claim = _claim(draft)
    try:
        yield draft
        draft.chmod(mode)
        if os.geteuid() == 0 and path.exists():  # root must not take a file away from the service that reads it
            os.chown(draft, path.stat().st_uid, path.stat().st_gid)
        sync(draft)
        draft.replace(path)
        sync_folder(path.parent)
    finally:
        if _still_named(claim, draft):
            draft.unlink()
        os.close(claim)


def write_atomically(path: Path, data: bytes, mode: int = 0o600) -> None:
    with replacing(path, mode) as draft:
        draft.write_bytes(data)


@contextmanager
def folder_lock(folder: Path, refusal: Exception, *, exclusive: bool = True) -> Iterator[None]:
    """Held until the block ends or the process dies; raises `refusal` rather than wait."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
        except BlockingIOError:
            raise refusal from None
        yield
    finally:
        os.close(descriptor)
