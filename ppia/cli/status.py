"""`ppia status`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from ppia.cli.common import socket_option
from ppia.client import Client
from ppia.commands import example, json_option, print_json
from ppia.errors import printable


def _lines(report: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "State", report["state"].replace("-", " ")
    if report["device"]:
        yield "Device", f"{report['device']} of {report['user']}"
        yield "Carrier", f"{report['carrier']} ({report['suite']})"
    if (learning := report["learning"]) and learning["state"] == "running":
        seen = ", ".join(f"{name} {count}" for name, count in learning["observations"].items())
        yield "Learning", f"{learning['fraction']:.0%}; observations: {seen or 'none'}"
    for source in report["sources"]:
        health = f"{source['values']} values" if source["ok"] else "FAILING"
        yield "Source", f"{source['feature']} ({source['kind']}): {health}; {source['detail']}"
    watched = {source["feature"] for source in report["sources"]}
    if unwatched := [name for name in report["features"] if name not in watched]:
        yield "No source", f"{', '.join(unwatched)}: send values with 'ppia auth --sample', or add a source"
    for advice in report["next"]:
        yield "Next", advice


@click.command(epilog=example("ppia status"))
@socket_option
@json_option
def status(socket_path: Path | None, as_json: bool) -> None:
    """Show the enrolment, the carrier, each source, and the next thing to do. Exits 3 if the agent is not running."""
    report = Client(socket_path).status()
    if as_json:
        print_json(report)
        return
    for label, text in _lines(report):
        click.echo(f"{label + ':':<11}{printable(text, 2000)}")
