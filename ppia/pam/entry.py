"""The helper as a process. Exit status 0 lets somebody in, so every other way out of it is an error."""

import gc
import sys
from pathlib import Path

from ppia.errors import for_people
from ppia.pam.request import take_request

SYSTEM_CONFIG = Path("/etc/ppia/pam.toml")


def vouch(config_path: Path) -> None:
    request = take_request()
    # Imported only now that the environment is empty.
    from ppia.pam.config import load_config
    from ppia.pam.helper import authenticate

    authenticate(request, load_config(config_path))


def run(config_path: str | Path = SYSTEM_CONFIG) -> None:
    try:
        vouch(Path(config_path))
    except (Exception, KeyboardInterrupt) as raised:
        error = for_people(raised)
        print(f"ppia: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    gc.freeze()
