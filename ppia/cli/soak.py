"""`ppia soak`."""

from pathlib import Path

import click
from click.core import ParameterSource

from ppia.common.commands import FILE, example, json_option, print_json
from ppia.errors import BadInput
from ppia.inputs.numbers import parse_duration

_DEFAULT_AGENTS = 2


def _duration(text: str) -> float:
    try:
        return parse_duration(text)
    except BadInput as error:
        raise BadInput(f"--seconds: {error}") from None


def _refuse_beside(option: str, *others: str) -> None:
    context = click.get_current_context()
    for name in others:
        if context.get_parameter_source(name) is not ParameterSource.DEFAULT:
            raise BadInput(f"--{name} does not go with {option}; leave one of them out")


def _soak_remote(path: Path, seed: int, concurrency: int, seconds: float, as_json: bool) -> int:
    from ppia.lab.soak import command, display, remote
    from ppia.lab.soak.run import exit_status

    _refuse_beside("--invitations", "policy", "store", "devices", "agents", "suite", "plot")
    report = command.soak_remote(remote.read_invitations(path), seed, concurrency, seconds)
    if as_json:
        print_json(report)
    else:
        click.echo("\n".join(display.remote_summary(report)))
    return exit_status(report)


@click.command(
    epilog=example(
        "ppia soak --policy policy.toml --store postgresql:///empty --json",
        "ppia soak --devices 400 --concurrency 200 --seconds 30m --plot soak.png",
        "ppia soak --invitations invited.jsonl",
    )
)
@click.option("--policy", type=FILE, metavar="FILE", help="Your policy. Default: small invented ones, of all kinds.")
@click.option("--store", metavar="URL", help="An empty PostgreSQL database, or a new SQLite file. It is left as found.")
@click.option("--invitations", type=FILE, metavar="FILE", help="Load the carrier whose 'invite --json' wrote this.")
@click.option("--devices", type=click.IntRange(1, 10_000), default=40, show_default=True, help="Devices to enrol.")
@click.option("--concurrency", type=click.IntRange(1, 5000), default=16, show_default=True, help="Sessions at once.")
@click.option("--seconds", "duration", default="20", metavar="TIME", show_default=True, help="Such as 90 or 30m.")
@click.option("--agents", type=click.IntRange(0, 32), help=f"Devices that are real agents. Default: {_DEFAULT_AGENTS}.")
@click.option("--suite", type=click.Choice(["ristretto", "paillier"]), help="Use only this suite. Default: both.")
@click.option("--seed", type=int, default=0, show_default=True, help="Picks the invented profiles and samples.")
@click.option("--plot", type=FILE, metavar="FILE", help="Draw the figures over time: .png, .svg or .pdf.")
@json_option
def soak(
    policy: Path | None,
    store: str | None,
    invitations: Path | None,
    devices: int,
    concurrency: int,
    duration: str,
    agents: int | None,
    suite: str | None,
    seed: int,
    plot: Path | None,
    as_json: bool,
) -> int:
    """Put real daemons under load, and check every answer.

    It starts a carrier and some agents on loopback, enrols invented devices, and authenticates owners and
    strangers. Each decision and each audited score is compared with the plaintext answer. Lock-outs and the limits for
    one device are off. Without --policy, paillier has 1024 bits.

    With --invitations it loads a running carrier instead, with a device for each line, and only as owners. That spends
    the invitations, so invite invented names. At the end each device has itself revoked, of which the carrier's
    receivers are told. The revoked devices and their audit rows stay.

    Exits 1 on a wrong answer or a lost audit row, 3 if a session got no answer, and 0 otherwise.
    """
    from ppia.common.plots import check_can_plot
    from ppia.lab.soak import command, display, population
    from ppia.lab.soak.display import save_plot
    from ppia.lab.soak.rig import Fleet
    from ppia.lab.soak.run import exit_status
    from ppia.lab.soak.store import parse_store

    seconds = _duration(duration)
    if invitations:
        return _soak_remote(invitations, seed, concurrency, seconds, as_json)
    if policy:
        _refuse_beside("--policy", "suite")
    if agents is None:
        agents = min(_DEFAULT_AGENTS, devices)
    if agents > devices:
        raise BadInput(f"--agents {agents} is more than --devices {devices}; each agent is one of the devices")
    if plot:
        check_can_plot(plot)
    invented = population.mixed_policies([suite] if suite else list(population.SUITES))
    # All sessions may meet at one device, beside a status request.
    settings = {"limits.sessions_per_device": concurrency + 1}
    own_store = None if store is None else parse_store(store)
    fleet = Fleet([policy] if policy else invented, devices, agents, seed, settings, store=own_store)
    report = command.soak(fleet, concurrency, seconds)
    if as_json:
        print_json(report)
    else:
        click.echo("\n".join(display.summary(report)))
    if plot:
        save_plot(report, plot)
    return exit_status(report)
