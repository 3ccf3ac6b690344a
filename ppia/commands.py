"""What the three commands share: late imports, `--json`, and errors as one line with the right exit status."""

import gc
import importlib
import json
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

import click

from ppia.errors import BadInput, PpiaError, for_people, printable

FILE = click.Path(path_type=Path, readable=False)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, one object per line.")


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
        command: click.Command = getattr(importlib.import_module(module), attribute)
        return command


def example(*lines: str) -> str:
    """A command's epilog. The backspace keeps click from re-wrapping it."""
    return "\b\nExample:\n" + "\n".join(f"  {line}" for line in lines)


def print_json(value: Any) -> None:
    click.echo(json.dumps(value, allow_nan=False))


def warn(message: str) -> None:
    click.echo(f"warning: {printable(message)}", err=True)


def _explain(error: BaseException) -> PpiaError:
    if isinstance(error, click.UsageError):
        command = error.ctx.command_path if error.ctx else ""
        return BadInput(f"{' '.join(error.format_message().split())} See '{command} --help'.")
    return for_people(KeyboardInterrupt() if isinstance(error, click.Abort) else error)


def run(group: click.Group) -> NoReturn:
    if sys.argv[1:]:
        # click answers this variable, for shell completion, with exit status 0, which PAM would take for an accept.
        os.environ.pop(f"_{group.name}_COMPLETE".upper().replace("-", "_"), None)
    try:
        status = group.main(prog_name=group.name, standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as usage:
        usage.show()
        sys.exit(BadInput.exit_status)
    except (Exception, BaseExceptionGroup) as raised:
        if os.environ.get("PPIA_DEBUG"):
            raise
        error = _explain(raised)
        if "--json" in sys.argv:
            print_json({"error": error.code, "message": str(error)})
        click.echo(f"{group.name}: {error}", err=True)
        sys.exit(error.exit_status)
    gc.freeze()  # spares a short command the collection at exit, a twentieth of its time
    sys.exit(status or 0)
