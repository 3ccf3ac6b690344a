"""Paths that only root can change."""

import os
import stat
from pathlib import Path

from ppia.errors import BadInput, os_reason

_MAX_LINKS = 40


def _check_entry(entry: Path, path: Path) -> bool:
    """Returns whether `entry` is a link, whose own mode means nothing."""
    try:
        status = entry.lstat()
    except OSError as error:
        raise BadInput(f"cannot read {entry}: {os_reason(error)}; create it, or correct the path") from None
    is_link = stat.S_ISLNK(status.st_mode)
    if status.st_uid != 0:
        fault = f"{entry} is not root's"
    elif not is_link and status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        fault = f"others can write to {entry}"
    else:
        return is_link
    raise BadInput(f"{path} cannot be trusted: {fault}; move it to where only root can write", "unsafe-path")


def root_only(path: Path) -> Path:
    """`path` without links. Each step is checked from / down, so nobody else can swap one after its check."""
    if not path.is_absolute():
        raise BadInput(f"{path} depends on the caller's folder; write the whole path, from /", "unsafe-path")
    reached, ahead, links = Path("/"), list(path.parts), 0
    while ahead:
        entry = Path(os.path.normpath(reached / ahead.pop(0)))  # `reached` has no links, so ".." is its parent
        if not _check_entry(entry, path):
            reached = entry
        elif (links := links + 1) > _MAX_LINKS:
            raise BadInput(f"{path} is a loop of links; replace it with a file")
        else:
            ahead[:0] = entry.readlink().parts
    return reached
