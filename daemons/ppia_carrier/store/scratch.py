"""Private folders for a copy of the store that is being made or read, and that must not be left lying about."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ppia.common.files import folder_lock

_PREFIX = ".ppia-copy-"


def _clear_abandoned(parent: Path) -> None:
    """A command holds its folder's lock for as long as it lives, so a folder without one was left by a kill."""
    for folder in parent.glob(f"{_PREFIX}*"):
        with suppress(OSError):
            if folder.is_dir() and os.geteuid() in (0, folder.lstat().st_uid):
                with folder_lock(folder, BlockingIOError()):
                    shutil.rmtree(folder)


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    _clear_abandoned(parent)
    with ExitStack() as stack:
        while True:
            folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent))
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            with suppress(BlockingIOError, FileNotFoundError):
                stack.enter_context(folder_lock(folder, BlockingIOError()))
                if folder.exists():  # Until it was locked, another command could take it for abandoned.
                    break
        yield folder
