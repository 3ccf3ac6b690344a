"""Which machine this is, so that the agent can tell its own state from that of the disk it was cloned from.

This guards against accidents. Whoever can copy the state can also copy the machine's id.
"""

import hmac
import re
from pathlib import Path

_MACHINE_ID = Path("/etc/machine-id")


def machine_mark() -> str | None:
    """None if the machine has no id. machine-id(5) asks that programs store only a keyed hash of it."""
    try:
        machine_id = _MACHINE_ID.read_bytes().strip()
    except OSError:
        return None
    if not re.fullmatch(rb"[0-9a-f]{32}", machine_id):  # An image has none yet, or "uninitialized".
        return None
    return hmac.digest(machine_id, b"ppia agent state", "sha256")[:16].hex()
