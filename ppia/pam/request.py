"""What pam_exec says about the attempt. The rest of the environment may be the user's work."""

import os
import sys
from pathlib import Path
from typing import NamedTuple

from ppia.errors import BadInput, Denied

_ITEMS = ("PAM_TYPE", "PAM_SERVICE", "PAM_USER", "PAM_RUSER", "PAM_RHOST")


class Request(NamedTuple):
    service: str
    account: str
    asker: str  # PAM_RUSER and PAM_RHOST can be forged where the application leaves them unset,
    remote_host: str  # so they are only ever a reason to refuse


def _items() -> dict[str, str]:
    # pam_exec appends its items to PAM's environment. os.environ would keep the first of two, which is not PAM's.
    items: dict[str, str] = {}
    for entry in Path("/proc/self/environ").read_bytes().split(b"\0"):
        name, _, value = os.fsdecode(entry).partition("=")
        if name in items:
            raise Denied(f"{name} is also set as a variable; remove it from PAM's environment", "environment")
        if name in _ITEMS:
            items[name] = value
    return items


def take_request() -> Request:
    """Also empties the environment, before a library such as OpenSSL can take a path from it."""
    os.environ.clear()
    kind, service, account, asker, remote_host = map(_items().get, _ITEMS)
    if not (kind and service and account):
        raise BadInput("this command is for pam_exec to run; to try the config, use 'ppia pam --check'")
    if not sys.flags.isolated:
        raise BadInput(
            f"a variable such as PYTHONPATH could take this process over; have pam_exec run '{sys.executable} -I -m "
            "ppia pam'",
            "not-isolated",
        )
    if kind != "auth":
        raise BadInput(f"ppia only authenticates; move it from this {kind} line to an auth line", "pam-type")
    return Request(service, account, asker or "", remote_host or "")
