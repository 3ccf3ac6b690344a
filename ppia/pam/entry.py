"""The helper as a process: what it imports when, what it says, and how it exits.

Exit status 0 lets somebody in, so every other way out of this module is an error.
"""

import gc
import os
import sys
import syslog
from pathlib import Path

from ppia.errors import for_people, printable
from ppia.pam.application import identify
from ppia.pam.caller import take_request
from ppia.pam.stamps import Stamps

SYSTEM_CONFIG = Path("/etc/ppia/pam.toml")


def _log(priority: int, outcome: str, **fields: object) -> None:
    """Write one line to the system's authentication log, where sudo and login write theirs."""
    # Each value is quoted, because a caller chooses some of them, such as the name of its own process.
    details = "".join(f" {name}={str(value)!a}" for name, value in fields.items())
    syslog.openlog("ppia-pam", syslog.LOG_PID, syslog.LOG_AUTHPRIV)
    syslog.syslog(priority, f"{outcome}:{details}")


def vouch(config_path: Path) -> None:
    """Decide the attempt that pam_exec describes, and log the outcome. Raises unless it is the owner's."""
    request = take_request(confirming=False)
    # These are imported only now that `take_request` has emptied the environment.
    from ppia.pam.config import load_config
    from ppia.pam.helper import authenticate

    try:
        stamps = Stamps(request.account, request.service, identify(os.getppid()))
        stamps.drop_pending()
        record = authenticate(request, load_config(config_path), stamps)
    except Exception as raised:
        # The account is left out, because people sometimes type their password in its place.
        _log(syslog.LOG_INFO, "refused", service=request.service, reason=for_people(raised))
        raise
    _log(syslog.LOG_NOTICE, "accepted", **record)
    print(printable(f"ppia: recognised {request.account} for {request.service}"), file=sys.stderr)


def confirm() -> None:
    """Store the stamp that this sign-in left pending, if there is one: its password or code has passed."""
    request = take_request(confirming=True)
    try:
        if Stamps(request.account, request.service, identify(os.getppid())).confirm():
            _log(syslog.LOG_NOTICE, "confirmed", service=request.service, account=request.account)
    except Exception as raised:
        _log(syslog.LOG_WARNING, "not confirmed", service=request.service, reason=for_people(raised))
        raise


def run(config_path: str | Path = SYSTEM_CONFIG, *, confirming: bool = False) -> None:
    """`ppia pam` without click, which would take a third of the time that the helper has to start."""
    try:
        if confirming:
            confirm()
        else:
            vouch(Path(config_path))
    except (Exception, KeyboardInterrupt) as raised:
        error = for_people(raised)
        print(f"ppia: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    gc.freeze()  # Python then skips its last garbage collection, which the waiting user would notice.
