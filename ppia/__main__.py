import sys

match sys.argv[1:]:
    case ["pam"] | ["pam", "--config", _]:  # a PAM line, on every sudo: click would take a third of its time to start
        from ppia.pam.entry import run

        run(*sys.argv[3:])
    case _:
        from ppia.cli import main

        main()
