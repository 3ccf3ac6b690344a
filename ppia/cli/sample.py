"""`ppia sample`."""

from pathlib import Path

import click

from ppia.cli.common import socket_option, values_in, warn_of
from ppia.client import Client
from ppia.common.commands import FILE, example, json_option, print_json
from ppia.common.output import listing
from ppia.errors import printable


@click.command(epilog=example("ppia sample"))
@click.option("--sample", "path", type=FILE, help="Values as for 'ppia auth', to see how they are read.")
@socket_option
@json_option
@listing()
def sample(path: Path | None, socket_path: Path | None, as_json: bool) -> None:
    """Show exactly the values that 'ppia auth' would use now. Nothing is sent to the carrier.

    With --json, the output is itself a sample file.
    """
    result = Client(socket_path).sample(values_in(path))
    slow = result.get("slow", [])
    warn_of(result["warnings"] + [f"the source of {name} is slow, and was not read in time" for name in slow])
    if as_json:
        print_json(result["sample"])
        return
    if not result["sample"] and not slow:
        click.echo("No values. 'ppia status' lists the sources.")
    for name, values in result["sample"].items():
        if name in slow:
            continue
        click.echo(printable(f"{name}:" if values else f"{name}: no values, so it fails"))
        for line in values if all(isinstance(value, str) for value in values) else [" ".join(map(str, values))]:
            click.echo(f"  {printable(line, 100_000)}")
