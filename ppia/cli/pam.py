"""`ppia pam`: the PAM helper behind click, and `--check`, which looks a set-up over before anybody relies on it.

A plain PAM line does not come through here. `ppia/__main__.py` sends it straight to `ppia.pam.entry`.
"""

import os
from collections.abc import Iterator
from pathlib import Path

import click

from ppia.common.commands import FILE, example, json_option, print_json, warn
from ppia.errors import BadInput, printable
from ppia.pam.entry import SYSTEM_CONFIG, confirm, vouch
from ppia.pam.stacks import PAM_FOLDER, asks_ppia, faults, lockers_with_ppia

# These programs use a second service when they start a login shell, as in `sudo -i` and `su -`.
_LOGIN_SHELL_SERVICES = {"sudo": "sudo-i", "su": "su-l"}


def _gaps(services: list[str]) -> Iterator[str]:
    """The ways in which these services will not do what their operator expects."""
    for first, second in _LOGIN_SHELL_SERVICES.items():
        if first not in services or not (PAM_FOLDER / second).exists():
            continue
        if asks_ppia(PAM_FOLDER / first) and not asks_ppia(PAM_FOLDER / second):
            yield f"{first}'s login shells do not ask ppia; put the same lines in {PAM_FOLDER / second}"
        if second not in services:
            yield f"{first}'s login shells use the service '{second}'; add it to services"
    if "polkit-1" in services:
        yield "where systemd starts polkit's helper as root, ppia cannot tell who is asking and always refuses polkit-1"


def _check(config_path: Path, as_json: bool) -> None:
    from ppia.pam.config import load_config

    if "PAM_TYPE" in os.environ:
        raise BadInput("--check would let everybody in; remove it from the PAM line")
    config = load_config(config_path.absolute())
    for gap in _gaps(config.services):
        warn(gap)
    services = [*config.services, *lockers_with_ppia(PAM_FOLDER)]
    # Services may share a file, whose faults are told once.
    found = list(dict.fromkeys(fault for service in services for fault in faults(PAM_FOLDER / service)))
    if found:
        for fault in found[:-1]:
            warn(fault)
        raise BadInput(found[-1], "pam-lines")
    if as_json:
        print_json({key: getattr(config, key) for key in ("services", "users", "timeout")})
        return
    click.echo(printable(f"{config.path} and its keys are in order. Services: {', '.join(config.services) or 'none'}."))
    for account, user in config.users.items():
        click.echo(printable(f"{account} is {user} at the carrier."))


@click.command(
    epilog=example("ppia pam --check", "auth sufficient pam_exec.so quiet stdout /opt/ppia/bin/python -I -m ppia pam")
)
@click.option("--config", "config_path", type=FILE, default=SYSTEM_CONFIG, show_default=True, help="Root's alone.")
@click.option(
    "--check", is_flag=True, help="Only check the config, the keys, who can write to them, and the PAM lines."
)
@click.option(
    "--confirm",
    "confirming",
    is_flag=True,
    help="For the account line: store this sign-in's stamp, now that the password or code has passed.",
)
@json_option
def pam(config_path: Path, check: bool, confirming: bool, as_json: bool) -> None:
    """For pam_exec: ask the user's agent for a fresh verdict, and check it against keys that only root can write.

    Exits 0 for the owner at this machine, 1 if refused, 2 on a bad config, and 3 if there is no decision.
    """
    if check:
        _check(config_path, as_json)
        return
    if confirming:
        confirm()
        return
    vouch(config_path)
    if as_json:
        print_json({"decision": "accept"})
