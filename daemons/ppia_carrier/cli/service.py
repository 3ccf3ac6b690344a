"""`init`, `check` and `run`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import trio

from ppia.common.commands import FILE, example, json_option, warn
from ppia.errors import PpiaError, printable
from ppia.features.policy_file import load_policy, policy_warnings
from ppia.service.logs import start_logging
from ppia_carrier.cli.common import cell, config_option, report
from ppia_carrier.config import check_private, load_config
from ppia_carrier.operations import setup
from ppia_carrier.operations.preview import Preview, preview_reload

_NAMES_SHOWN = 20


@click.command(epilog=example("ppia-carrier init --address carrier.example.org:7443"))
@config_option
@click.option("--address", help="host:port at which devices reach the carrier. Default: localhost:7443.")
@click.option(
    "--listen", help="host:port to listen on. Default: the address's port, on every interface unless it is local."
)
@click.option("--api", help="host:port for applications, or 'off'. Default: the next port.")
@click.option("--monitor", help="host:port for health and metrics, or 'off'. Default: 127.0.0.1:9464.")
@click.option("--console", help="host:port for the console, or 'off'. Default: loopback, three ports after --listen.")
@click.option("--store", help="An SQLite file or a postgresql:// URL. Default: data/carrier.db beside the config.")
@click.option("--keys", type=FILE, help="The key folder. Default: keys beside the config.")
@click.option("--policy", type=FILE, help="A policy of your own. Default: policy.toml beside the config.")
@click.option("--preset", type=click.Choice(list(setup.PRESETS)), help="The policy to write. Default: typing.")
@click.option("--owner", metavar="USER", help="As root: give the keys and an SQLite store to the account that serves.")
@json_option
def init(config_path: Path, preset: str | None, owner: str | None, as_json: bool, **options: str | Path | None) -> None:
    """Create the CA, the key files, the store and a commented config. Nothing that exists is overwritten."""
    config = setup.create_carrier(config_path, preset, owner, options, warn)
    paths = {"config": str(config_path), "policy": str(config.policy), "keys": str(config.keys)}
    how = "start the service" if owner else f"start it with 'ppia-carrier run --config {config_path}'"
    line = f"Set up a carrier for {config.address}. Review {config.policy}, then {how}."
    report(as_json, paths | {"address": str(config.address)}, line)


def _preview_document(preview: Preview | PpiaError) -> dict[str, Any]:
    if isinstance(preview, PpiaError):
        return {"changes": None, "due": None, "older_rules": None, "not_compared": str(preview)}
    return {
        "changes": [each._asdict() for each in preview.changes],
        "due": preview.due,
        "older_rules": [each._asdict() for each in preview.older_rules],
    }


def _preview_lines(preview: Preview | PpiaError) -> Iterator[str]:
    if isinstance(preview, PpiaError):
        yield f"Not compared with what is in force: {preview}"
        return
    if preview.changes:
        yield "A reload would change:"
    else:
        yield "A reload would change nothing that is in force of the policy or [lockout]."
    for change in preview.changes:
        was, becomes = ("not set" if value is None else value for value in (change.was, change.becomes))
        yield f"  {change.setting}: {was} -> {becomes}"
    if preview.due:
        yield f"Devices that would stay on an older rule until they enrol again: {preview.due}"
    for older in preview.older_rules:
        users = list(dict.fromkeys(older.devices.values()))
        names = ", ".join(map(cell, users[:_NAMES_SHOWN]))
        if len(users) > _NAMES_SHOWN:
            names += f" and {len(users) - _NAMES_SHOWN} more, whom --json lists"
        yield f"  {names}"
        yield "    judged by " + ", ".join(f"{setting} = {value}" for setting, value in older.rule.items())


@click.command(epilog=example("ppia-carrier check"))
@config_option
@json_option
def check(config_path: Path, as_json: bool) -> None:
    """Read the config and its policy as `run` would, and say what is wrong, and what a reload would change."""
    config = load_config(config_path)
    check_private(config)
    policy = load_policy(config.policy)
    if config.receivers:
        from ppia_carrier.notify.sending import load_senders

        load_senders(config)
    shape, warnings = policy.shape, policy_warnings(policy)
    document = {"address": str(config.address), "suite": shape.suite, "features": list(shape.features)}
    verdict = "can be used" if warnings else "are good"
    line = f"The config and the policy {verdict}. Features: {', '.join(shape.features)}."
    preview = preview_reload(config, policy)
    report(as_json, document | _preview_document(preview) | ({"warnings": warnings} if warnings else {}), line)
    if not as_json:
        for line in _preview_lines(preview):
            click.echo(printable(line, 10_000))
    for warning in warnings:
        warn(f"{config.policy}: {warning}")


@click.command(epilog=example("ppia-carrier run --config /etc/ppia/carrier.toml"))
@config_option
@click.option("--verbose", is_flag=True, help="Also log connections that never identify themselves.")
def run(config_path: Path, verbose: bool) -> None:
    """Serve. SIGHUP reloads the config and the policy; SIGTERM lets running sessions finish."""
    from ppia_carrier.server import run_carrier

    start_logging(verbose)
    trio.run(run_carrier, load_config(config_path))
