"""`init`, `check` and `run`."""

from pathlib import Path

import click
import trio

from ppia.common.commands import FILE, example, json_option, warn
from ppia.features.policy_file import load_policy, policy_warnings
from ppia.service.logs import start_logging
from ppia_carrier.cli.common import config_option, report
from ppia_carrier.config import check_private, load_config
from ppia_carrier.operations import setup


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


@click.command(epilog=example("ppia-carrier check"))
@config_option
@json_option
def check(config_path: Path, as_json: bool) -> None:
    """Read the config and its policy as `run` would, and say what is wrong with them."""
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
    report(as_json, document | ({"warnings": warnings} if warnings else {}), line)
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
