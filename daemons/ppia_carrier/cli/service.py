"""`init` and `run`."""

import ipaddress
import json
from importlib import resources
from pathlib import Path
from string import Template

import click
import trio

from ppia.commands import FILE, example, json_option
from ppia.errors import BadInput
from ppia.features.policy_file import load_policy
from ppia.files import write_atomically
from ppia.inputs.documents import parse_toml
from ppia.service.logs import start_logging
from ppia.wire.address import Address, parse_address
from ppia_carrier.cli.common import config_option, report
from ppia_carrier.config import load_config, parse_config, parse_store
from ppia_carrier.keys import Keys
from ppia_carrier.store import key_check
from ppia_carrier.store.database import Database


def _template(name: str) -> str:
    return (resources.files("ppia_carrier") / "templates" / name).read_text()


def _listen_host(host: str) -> str:
    """Loopback for a local trial; otherwise every interface."""
    try:
        if ipaddress.ip_address(host).is_loopback:
            return host
    except ValueError:
        pass
    return "127.0.0.1" if host == "localhost" else "::"


def _config_text(given: dict[str, str]) -> str:
    address = parse_address(given.get("address", "localhost:7443"))
    listen = parse_address(given["listen"]) if "listen" in given else Address(_listen_host(address.host), address.port)
    values = {
        "address": str(address),
        "listen": str(listen),
        "api": str(listen._replace(port=listen.port % 65535 + 1)),
        "monitor": "127.0.0.1:9464",
        "store": "data/carrier.db",
        "keys": "keys",
        "policy": "policy.toml",
        "issuer": f"ppia://{address}",
    }
    quoted = {key: json.dumps(value, ensure_ascii=False) for key, value in (values | given).items()}
    return Template(_template("carrier.toml")).substitute(quoted)


@click.command(epilog=example("ppia-carrier init --address carrier.example.org:7443"))
@config_option
@click.option("--address", help="host:port at which devices reach the carrier. Default: localhost:7443.")
@click.option(
    "--listen", help="host:port to listen on. Default: the address's port, on every interface unless it is local."
)
@click.option("--api", help="host:port for applications, or 'off'. Default: the next port.")
@click.option("--monitor", help="host:port for health and metrics, or 'off'. Default: 127.0.0.1:9464.")
@click.option("--store", help="An SQLite file or a postgresql:// URL. Default: data/carrier.db beside the config.")
@click.option("--keys", type=FILE, help="The key folder. Default: keys beside the config.")
@click.option("--policy", type=FILE, help="A policy file to use. Default: a commented policy.toml beside the config.")
@json_option
def init(config_path: Path, as_json: bool, **options: str | Path | None) -> None:
    """Create the CA, the key files, the store and a commented config. Nothing that exists is overwritten."""
    if isinstance(options["store"], str):
        options["store"] = parse_store(options["store"], Path())
    given = {
        key: str(value.absolute() if isinstance(value, Path) else value) for key, value in options.items() if value
    }
    text = None if config_path.exists() else _config_text(given)
    config = parse_config(parse_toml(text, "config"), config_path.absolute()) if text else load_config(config_path)
    if config.keys.exists() and any(config.keys.iterdir()):
        raise BadInput(f"{config.keys} already holds keys; to set up another carrier, name a new --config and --keys")
    if given and not text:
        raise BadInput(f"{config_path} exists, and init keeps it; edit it, and run init without options")
    if "policy" in given or config.policy.exists():
        load_policy(config.policy)
    with Database(config.store, create=True) as database, database.transaction(write=False) as connection:
        if key_check.stored(connection):
            raise BadInput(f"the store belongs to keys that are not in {config.keys}; restore that folder instead")
    config_path.parent.mkdir(parents=True, exist_ok=True)
    if not config.policy.exists():
        write_atomically(config.policy, _template("policy.toml").encode(), 0o644)
    if text:
        write_atomically(config_path, text.encode(), 0o644 if isinstance(config.store, Path) else 0o600)
    Keys.create(config.keys)
    paths = {"config": str(config_path), "policy": str(config.policy), "keys": str(config.keys)}
    next_step = f"Review {config.policy}, then start it with 'ppia-carrier run --config {config_path}'."
    report(as_json, paths | {"address": str(config.address)}, f"Set up a carrier for {config.address}. {next_step}")


@click.command(epilog=example("ppia-carrier run --config /etc/ppia/carrier.toml"))
@config_option
@click.option("--verbose", is_flag=True, help="Also log connections that never identify themselves.")
def run(config_path: Path, verbose: bool) -> None:
    """Serve. SIGHUP reloads the config and the policy; SIGTERM lets running sessions finish."""
    from ppia_carrier.server import run_carrier

    start_logging(verbose)
    trio.run(run_carrier, load_config(config_path))
