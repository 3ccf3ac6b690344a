"""Commands about the store as a whole."""

from pathlib import Path

import click

from ppia.common.commands import FILE, example
from ppia_carrier.cli.common import report, tidying_up_when_ended, with_site
from ppia_carrier.operations import backups
from ppia_carrier.operations.site import Site


def _summary(counts: dict[str, int]) -> str:
    return f"devices: {counts['devices']}, audit rows: {counts['audit']}"


@click.command(epilog=example("ppia-carrier backup /var/backups/ppia/monday.db"))
@click.argument("file", type=FILE)
@with_site
def backup(site: Site, file: Path, as_json: bool) -> None:
    """Copy the store, as of one moment, to a new SQLite FILE. The key folder is left out on purpose."""
    with tidying_up_when_ended():
        counts = backups.back_up(site, file)
    line = f"Wrote {file} ({_summary(counts)}). Keep a copy of {site.config.keys} somewhere else."
    report(as_json, {"backup": str(file), "rows": counts}, line)


@click.command(epilog=example("ppia-carrier restore /var/backups/ppia/monday.db --replace"))
@click.argument("file", type=FILE)
@click.option("--replace", is_flag=True, help="Restore into a store that is in use. What it has stays.")
@with_site
def restore(site: Site, file: Path, replace: bool, as_json: bool) -> None:
    """Give the store back what it has lost since a backup. Whatever was revoked, tightened or recorded since stays."""
    with tidying_up_when_ended():
        counts = backups.restore(site, file, replace=replace)
    report(as_json, {"restored": str(file), "rows": counts}, f"Restored {file} ({_summary(counts)}).")


@click.command("move-store", epilog=example("ppia-carrier move-store postgresql://ppia@db.example.org/ppia"))
@click.argument("url")
@with_site
def move_store(site: Site, url: str, as_json: bool) -> None:
    """Copy the SQLite store, whole, into an empty PostgreSQL database. Stop the carrier first."""
    counts, config = backups.move(site, url), site.config
    line = (
        f"Copied everything ({_summary(counts)}). Set store to that URL in {config.path}, then delete {config.store}."
    )
    report(as_json, {"rows": counts}, line)
