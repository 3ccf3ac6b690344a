"""`ppia pam`."""

import os
from pathlib import Path

import click

from ppia.commands import FILE, example, json_option, print_json
from ppia.errors import BadInput, printable
from ppia.pam.entry import SYSTEM_CONFIG, vouch


def _check(config_path: Path, as_json: bool) -> None:
    from ppia.pam.config import load_config

    if "PAM_TYPE" in os.environ:
        raise BadInput("--check would let everybody in; remove it from the PAM line")
    config = load_config(config_path.absolute())
    if as_json:
        print_json({key: getattr(config, key) for key in ("services", "users", "timeout")})
        return
    click.echo(printable(f"{config.path} and its keys are in order. Services: {', '.join(config.services) or 'none'}."))
    for account, user in config.users.items():
        click.echo(printable(f"{account} is {user} at the carrier."))


@click.command(
    epilog=example("ppia pam --check", "auth sufficient pam_exec.so quiet /opt/ppia/bin/python -I -m ppia pam")
)
@click.option("--config", "config_path", type=FILE, default=SYSTEM_CONFIG, show_default=True, help="Root's alone.")
@click.option("--check", is_flag=True, help="Only check the config, the keys and who can write to them.")
@json_option
def pam(config_path: Path, check: bool, as_json: bool) -> None:
    """For pam_exec: ask the user's agent for a fresh verdict, and check it against keys that only root can write.

    Exits 0 for the owner at this machine, 1 if refused, 2 on a bad config, and 3 if there is no decision.
    """
    if check:
        _check(config_path, as_json)
        return
    vouch(config_path)
    if as_json:
        print_json({"decision": "accept"})
