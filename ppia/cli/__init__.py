"""The `ppia` command.

Start at the table below, which names each subcommand's module. A module is imported only when its command runs, so
`ppia auth` does not pay for the imports of `ppia demo`. A command reads its arguments and prints. The work is done by
`ppia.client`, or by the package of the command's name. `common.py` has the options and output that they share.
"""

from ppia.common.commands import LazyGroup, run

_COMMANDS = {name: name for name in ("enroll", "auth", "status", "sample")}
_COMMANDS |= {"learn": "desk", "report": "desk", "pause": "desk", "resume": "desk", "notify": "notify"}
_COMMANDS |= {name: name for name in ("verify", "pam", "demo", "calibrate", "rhythm", "soak")}

cli = LazyGroup(
    "ppia",
    "Prove that this device is still in its owner's hands, without showing anyone the owner's behaviour.",
    {name: f"ppia.cli.{module}:{name}" for name, module in _COMMANDS.items()},
)


def main() -> None:
    run(cli)
