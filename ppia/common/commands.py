"""What the programs `ppia`, `ppia-agent` and `ppia-carrier` share.

Each is a `LazyGroup` of click commands, started by `run`. A command only has to raise an error from `ppia.errors`:
`run` prints it as one line, also as JSON if that was asked for, and exits with its status.
"""

import gc
import importlib
import json
import os
import re
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn

import click

from ppia.common import output
from ppia.errors import BadInput, PpiaError, for_people, printable

FILE = click.Path(path_type=Path, readable=False)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, one object per line.")


def _import_for_good(name: str) -> ModuleType:
    """What an import makes lives on, so searching it for garbage would only slow a command's start."""
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()


class LazyGroup(click.Group):
    """Imports only the command that runs. `lazy` maps each name to "module:attribute"."""

    def __init__(self, name: str, help: str, lazy: Mapping[str, str]) -> None:
        super().__init__(name, help=help, context_settings={"help_option_names": ["-h", "--help"]})
        self._lazy = lazy
        click.version_option(package_name="ppia")(self)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self._lazy)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self._lazy:
            return None
        module, attribute = self._lazy[cmd_name].split(":")
        command: click.Command = getattr(sys.modules.get(module) or _import_for_good(module), attribute)
        return command


def example(*lines: str) -> str:
    """A command's epilog. The backspace keeps click from re-wrapping it."""
    return "\b\nExample:\n" + "\n".join(f"  {line}" for line in lines)


def print_json(value: Any) -> None:
    click.echo(json.dumps(value, allow_nan=False))


def _tell(line: str) -> None:
    """If standard error is full or closed too, the exit status must still be right."""
    try:
        click.echo(line, err=True)
    except OSError:
        output.abandon(sys.stderr.fileno())


def warn(message: str) -> None:
    _tell(f"warning: {printable(message)}")


def _explain(error: BaseException) -> PpiaError:
    if isinstance(error, click.UsageError):
        command = error.ctx.command_path if error.ctx else ""
        # click repeats a misplaced argument, which may be a database's URL with its password.
        message = re.sub(r"://\S*(@|password=)\S*", "://...", " ".join(error.format_message().split()))
        return BadInput(f"{message} See '{command} --help'.")
    return for_people(KeyboardInterrupt() if isinstance(error, click.Abort) else error)


def fail(program: str, raised: BaseException) -> NoReturn:
    if os.environ.get("PPIA_DEBUG"):
        raise raised
    error = _explain(raised)
    if "--json" in sys.argv:
        with suppress(output.CannotPrint):
            print_json({"error": error.code, "message": str(error)})
    _tell(f"{program}: {error}")
    sys.exit(error.exit_status)


def run(group: click.Group) -> NoReturn:
    output.set_up()
    if sys.argv[1:]:
        # click answers this variable, for shell completion, with exit status 0, which PAM would take for an accept.
        os.environ.pop(f"_{group.name}_COMPLETE".upper().replace("-", "_"), None)
    try:
        status = group.main(prog_name=group.name, standalone_mode=False)
        sys.stdout.flush()
    except click.exceptions.NoArgsIsHelpError as usage:
        usage.show()
        sys.exit(BadInput.exit_status)
    except (Exception, BaseExceptionGroup) as raised:
        fail(str(group.name), raised)
    gc.freeze()  # Python then skips its last garbage collection, a twentieth of a short command's time.
    sys.exit(status or 0)
