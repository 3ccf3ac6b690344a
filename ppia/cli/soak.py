"""`ppia soak`."""

from pathlib import Path

import click

from ppia.common.commands import FILE, example, json_option, print_json
from ppia.errors import BadInput
from ppia.inputs.numbers import parse_duration

_DEFAULT_AGENTS = 2


def _duration(text: str) -> float:
    try:
        return parse_duration(text)
    except BadInput as error:
        raise BadInput(f"--seconds: {error}") from None


@click.command(
    epilog=example("ppia soak", "ppia soak --devices 400 --concurrency 200 --seconds 30m --plot soak.png --json")
)
@click.option("--devices", type=click.IntRange(1, 10_000), default=40, show_default=True, help="Devices to enrol.")
@click.option("--concurrency", type=click.IntRange(1, 5000), default=16, show_default=True, help="Sessions at once.")
@click.option("--seconds", "duration", default="20", metavar="TIME", show_default=True, help="Such as 90 or 30m.")
@click.option("--agents", type=click.IntRange(0, 32), help=f"Devices that are real agents. Default: {_DEFAULT_AGENTS}.")
@click.option("--suite", type=click.Choice(["ristretto", "paillier"]), help="Use only this suite. Default: both.")
@click.option("--seed", type=int, default=0, show_default=True, help="Picks the invented profiles and samples.")
@click.option("--plot", type=FILE, metavar="FILE", help="Draw the figures over time: .png, .svg or .pdf.")
@json_option
def soak(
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

    It starts a carrier and some agents on loopback, enrols invented devices in all three cases, and authenticates
    owners and strangers. Each decision and each audited score is compared with the plaintext answer. Lock-outs and the
    limits for one device are off, and paillier has 1024 bits.

    Exits 1 on a wrong answer or a lost audit row, 3 if a session got no answer, and 0 otherwise.
    """
    from ppia.common.plots import check_can_plot
    from ppia.lab.soak import command, display, population
    from ppia.lab.soak.display import save_plot
    from ppia.lab.soak.rig import Fleet
    from ppia.lab.soak.run import exit_status

    seconds = _duration(duration)
    if agents is None:
        agents = min(_DEFAULT_AGENTS, devices)
    if agents > devices:
        raise BadInput(f"--agents {agents} is more than --devices {devices}; each agent is one of the devices")
    if plot:
        check_can_plot(plot)
    policies = population.mixed_policies([suite] if suite else list(population.SUITES))
    # All sessions may meet at one device, beside a status request.
    fleet = Fleet(policies, devices, agents, seed, {"limits.sessions_per_device": concurrency + 1})
    report = command.soak(fleet, concurrency, seconds)
    if as_json:
        print_json(report)
    else:
        click.echo("\n".join(display.summary(report)))
    if plot:
        save_plot(report, plot)
    return exit_status(report)
