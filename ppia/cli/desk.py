"""`ppia learn`, `report`, `pause` and `resume`: what the person at the desk may ask of the watch."""

import os
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from ppia.cli.common import socket_option
from ppia.client import Client
from ppia.common.clock import describe_duration
from ppia.common.commands import example, json_option, print_json
from ppia.inputs.numbers import parse_duration


@contextmanager
def _terminal_prompt() -> Iterator[None]:
    """Where no desktop asks for the password, as on a text console, polkit's own prompt does."""
    if not os.isatty(0) or not (program := shutil.which("pkttyagent")):
        yield
        return
    registered, tell = os.pipe()
    command = [program, "--process", str(os.getpid()), "--notify-fd", str(tell)]
    # The desktop's own dialog goes first. Outside a session, polkit would never turn to a fallback.
    command += ["--fallback"] if os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY"} else []
    with subprocess.Popen(command, pass_fds=[tell]) as prompt:
        os.close(tell)
        os.read(registered, 1)  # It closes its end when it is ready, or has failed.
        os.close(registered)
        try:
            yield
        finally:
            prompt.terminate()


def _show(result: dict[str, Any], line: str, as_json: bool) -> None:
    if as_json:
        print_json(result)
    else:
        click.echo(line)


@click.command(epilog=example("ppia learn"))
@socket_option
@json_option
def learn(socket_path: Path | None, as_json: bool) -> None:
    """Say "that was me" after a lock, as on a new keyboard. It asks for your password.

    Your typing since the lock, and what follows, becomes a further profile.
    """
    with _terminal_prompt():
        result = Client(socket_path).learn()
    when = f"after about {result['keystrokes']:,} more keys of text" if result["keystrokes"] else "now"
    _show(result, f"Type on as usual. A further profile is made {when}; 'ppia status' shows what comes of it.", as_json)


@click.command(epilog=example("ppia report"))
@socket_option
@json_option
def report(socket_path: Path | None, as_json: bool) -> None:
    """Say "that was not me" of the latest alarm, so that an operator looks into it.

    It needs no password, and works offline.
    """
    result = Client(socket_path).report()
    _show(result, "Reported. The operator is told as soon as the server can be reached.", as_json)


@click.command(epilog=example("ppia pause 45m"))
@click.argument("duration")
@socket_option
@json_option
def pause(duration: str, socket_path: Path | None, as_json: bool) -> None:
    """Stop the watch for a while, as for a presentation. It asks for your password, and the operator is told.

    No verdict is given meanwhile.
    """
    seconds = float(parse_duration(duration))
    with _terminal_prompt():
        result = Client(socket_path).pause(seconds)
    _show(result, f"The watch is paused for {describe_duration(seconds)}. 'ppia resume' ends that sooner.", as_json)


@click.command(epilog=example("ppia resume"))
@socket_option
@json_option
def resume(socket_path: Path | None, as_json: bool) -> None:
    """End a pause now."""
    result = Client(socket_path).resume()
    _show(result, "The watch is on again." if result["was_paused"] else "The watch was not paused.", as_json)
