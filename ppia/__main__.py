"""`python -m ppia`. A PAM line runs on every sudo, so it goes straight to the helper, without importing click."""

import sys

match sys.argv[1:]:
    case ["pam"] | ["pam", "--config", _]:
        from ppia.pam.entry import run

        run(*sys.argv[3:])
    case ["pam", "--confirm"] | ["pam", "--confirm", "--config", _] | ["pam", "--config", _, "--confirm"]:
        from ppia.pam.entry import run

        run(confirming=True)
    case _:
        from ppia.cli import main

        main()
