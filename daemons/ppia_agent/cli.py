"""The `ppia-agent` command."""

import os
from pathlib import Path

import click

from ppia.common import commands
from ppia.common.commands import FILE, LazyGroup, example, json_option, print_json
from ppia.wire.local import personal_socket, state_folder

cli = LazyGroup(
    "ppia-agent",
    "The device agent. It watches what its config allows, stores none of it, and answers the carrier.",
    {
        "run": "ppia_agent.cli:run",
        "check": "ppia_agent.cli:check",
        "keyboard": "ppia_reader.cli:keyboard",
        "guard": "ppia_agent.guard.command:guard",
        "polkit": "ppia_agent.guard.command:polkit",
    },
)

config_option = click.option(
    "--config",
    "config_path",
    type=FILE,
    envvar="PPIA_AGENT_CONFIG",
    show_envvar=True,
    help="The sources to watch. Default: ~/.config/ppia/agent.toml, if it exists.",
)


@click.command(epilog=example("ppia-agent run --config ~/.config/ppia/agent.toml"))
@config_option
@click.option(
    "--state",
    type=FILE,
    envvar="STATE_DIRECTORY",
    show_envvar=True,
    default=state_folder,
    help="The folder for the device's keys. Default: ~/.local/state/ppia.",
)
@click.option(
    "--socket",
    "socket_path",
    type=FILE,
    envvar="PPIA_SOCKET",
    show_envvar=True,
    default=personal_socket,
    help="Where to listen, unless systemd passes a socket. Default: $XDG_RUNTIME_DIR/ppia/agent.sock.",
)
@click.option("--verbose", is_flag=True, help="Also log requests that are refused as bad input.")
def run(config_path: Path | None, state: Path, socket_path: Path, verbose: bool) -> None:
    """Serve the local socket. SIGHUP reloads the config; SIGTERM lets running requests finish."""
    import trio

    from ppia.service.logs import start_logging
    from ppia_agent.server import run_agent

    start_logging(verbose)
    os.umask(0o077)
    state.mkdir(parents=True, exist_ok=True)
    trio.run(run_agent, config_path, state, socket_path)


@click.command(epilog=example("ppia-agent check"))
@config_option
@json_option
def check(config_path: Path | None, as_json: bool) -> None:
    """Read the config as `run` would, and say what is wrong with it. No source is read."""
    from ppia_agent.config import load_config

    sources = list(load_config(config_path).sources)
    if as_json:
        print_json({"sources": sources})
    else:
        click.echo(f"The config is good. Sources: {', '.join(sources) or 'none'}.")


def main() -> None:
    commands.run(cli)
