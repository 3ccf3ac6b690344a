"""What the operator's commands share."""

import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
from sqlalchemy import Connection

from ppia.commands import FILE, print_json
from ppia.errors import BadInput, os_reason, printable
from ppia_carrier.config import default_config_path, load_config
from ppia_carrier.store.database import Database

config_option = click.option(
    "--config",
    "config_path",
    type=FILE,
    envvar="PPIA_CARRIER_CONFIG",
    show_envvar=True,
    default=default_config_path,
    help="Default: /etc/ppia/carrier.toml for root or where that exists, else ~/.config/ppia/carrier.toml.",
)


def open_store(store: Path | str, *, create: bool = False) -> Database:
    try:
        return Database(store, create=create)
    except OSError as error:
        raise BadInput(
            f"cannot open the store {store}: {os_reason(error)}; check the path, and run as the carrier's user"
        ) from None


@contextmanager
def transaction(config_path: Path, *, write: bool) -> Iterator[Connection]:
    with open_store(load_config(config_path).store) as database, database.transaction(write=write) as connection:
        yield connection


def checked_name(text: str, what: str) -> str:
    name = unicodedata.normalize("NFC", text.strip())
    if not (name.isprintable() and 1 <= len(name) <= 255):
        raise BadInput(f"{what} must be 1 to 255 printable characters")
    return name


def report(as_json: bool, document: Mapping[str, Any], line: str) -> None:
    if as_json:
        print_json(document)
    else:
        click.echo(printable(line, 10_000))


def report_rows(as_json: bool, rows: Iterable[Mapping[str, Any]], widths: Mapping[str, int], nothing: str) -> None:
    """Streams, so that a million rows need no more memory than one. Keys without a column follow as key=value."""
    empty = True
    for row in rows:
        if empty and not as_json:
            click.echo("  ".join(key.upper().ljust(width) for key, width in widths.items()).rstrip())
        empty = False
        cells = [_cell(row.get(key)).ljust(width) for key, width in widths.items()]
        rest = [f"{key}={_cell(value)}" for key, value in row.items() if key not in widths and value]
        report(as_json, row, "  ".join(cells + rest).rstrip())
    if empty and not as_json:
        click.echo(nothing)


def _cell(value: Any) -> str:
    if isinstance(value, dict):
        return ",".join(f"{key}:{_cell(item)}" for key, item in value.items())
    return "-" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
