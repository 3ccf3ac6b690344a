"""What the operator's commands share."""

import functools
import json
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import click

from ppia.common import output
from ppia.common.commands import FILE, json_option, print_json, warn
from ppia.errors import printable
from ppia.service.logs import field
from ppia_carrier.config import default_config_path, load_config
from ppia_carrier.operations.shown_once import Display
from ppia_carrier.operations.site import Site

T = TypeVar("T")

config_option = click.option(
    "--config",
    "config_path",
    type=FILE,
    envvar="PPIA_CARRIER_CONFIG",
    show_envvar=True,
    default=default_config_path,
    help="Default: /etc/ppia/carrier.toml for root or where that exists, else ~/.config/ppia/carrier.toml.",
)


def with_site(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command `--config` and `--json`, and calls it with the config's `Site` as its first argument."""

    @config_option
    @json_option
    @functools.wraps(command)
    def run(config_path: Path, **arguments: Any) -> None:
        command(Site(load_config(config_path), warn), **arguments)

    return run


@contextmanager
def tidying_up_when_ended() -> Iterator[None]:
    """Treat a request to end like Ctrl-C, so that what is half done is undone on the way out."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    ending = [each for each in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(each) == signal.SIG_DFL]
    before = {each: signal.signal(each, signal.default_int_handler) for each in ending if on_main_thread}
    try:
        yield
    finally:
        for each, handler in before.items():
            signal.signal(each, handler)


def display(print_it: Callable[[T], None]) -> Display[T]:
    """Standard output, for an operation whose result is shown only once."""

    def show(issued: T) -> None:
        with tidying_up_when_ended():
            print_it(issued)
            output.make_sure()

    return Display(show, output.disk())


def report(as_json: bool, document: Mapping[str, Any], line: str) -> None:
    if as_json:
        print_json(document)
    else:
        click.echo(printable(line, 10_000))


@output.listing()
def report_rows(as_json: bool, rows: Iterable[Mapping[str, Any]], widths: Mapping[str, int], nothing: str) -> None:
    """Streams, so that a million rows need no more memory than one. Keys without a column follow as key=value."""
    if as_json:
        encode = json.JSONEncoder(allow_nan=False, check_circular=False).encode
        sys.stdout.writelines(f"{encode(row)}\n" for row in rows)  # `click.echo` would slow a long export.
        return
    empty = True
    for row in rows:
        if empty:
            click.echo("  ".join(key.upper().ljust(width) for key, width in widths.items()).rstrip())
        empty = False
        cells = [cell(row.get(key)).ljust(width) for key, width in widths.items()]
        rest = [f"{key}={cell(value)}" for key, value in row.items() if key not in widths and value]
        click.echo(printable("  ".join(cells + rest).rstrip(), 10_000))
    if empty:
        click.echo(nothing)


def cell(value: Any) -> str:
    """One value of a table. Devices choose some of the texts, so none may be able to pose as further fields."""
    if isinstance(value, dict):
        return ",".join(
            f"{key}:({cell(item)})" if isinstance(item, dict) else f"{key}:{cell(item)}" for key, item in value.items()
        )
    if isinstance(value, float):
        return f"{value:.0f}" if value.is_integer() else f"{value:.4g}"
    if not isinstance(value, str):
        return "-" if value is None else str(value)
    return field(value)
