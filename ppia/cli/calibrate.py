"""`ppia calibrate`: error rates and thresholds from labelled records."""

from pathlib import Path

import click

from ppia.cli.common import progress_bar
from ppia.common.commands import FILE, example, json_option, print_json, warn
from ppia.common.output import listing
from ppia.errors import BadInput
from ppia.inputs.numbers import parse_duration, parse_number


def _rate(text: str) -> float:
    number = text.strip().removesuffix("%")
    try:
        rate = parse_number(number, decimal_comma=True) / (100 if number != text.strip() else 1)
    except BadInput:
        rate = -1
    if not 0 <= rate < 1:
        raise BadInput(f"--far {text} is not a rate below 100%; write it like 0.01 or 1%")
    return rate


@click.command(
    epilog=example(
        "ppia calibrate --policy policy.toml --data records.jsonl",
        "ppia calibrate --policy policy.toml --data records.csv --far 0.1% --plot rates.png",
        "ppia calibrate --policy policy.toml --data may.csv --data june.csv --window 7d",
    )
)
@click.option("--policy", "policy_path", type=FILE, metavar="FILE", required=True, help="The policy to measure.")
@click.option(
    "--data",
    type=FILE,
    metavar="FILE",
    required=True,
    multiple=True,
    help="Labelled records: JSON Lines or a CSV table. May be repeated.",
)
@click.option("--far", default="1%", metavar="RATE", show_default=True, help="The false-accept rate to aim for.")
@click.option(
    "--attempts", type=click.IntRange(1, 100), default=5, show_default=True, help="Attempts before the lock-out."
)
@click.option("--window", metavar="DURATION", help="The sources' window, such as 7d: say how soon a thief is refused.")
@click.option("--plot", type=FILE, metavar="FILE", help="Draw score distributions and ROC: .png, .svg or .pdf.")
@json_option
@listing()
def calibrate(
    policy_path: Path,
    data: tuple[Path, ...],
    far: str,
    attempts: int,
    window: str | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Measure error rates and advise a policy.

    Each record has a user, a role ("profile" or "sample") and values for the policy's features. Every sample is scored
    against every profile, in plaintext and on this machine. docs/accuracy.md describes the formats and the figures.
    """
    from ppia.common.plots import check_can_plot
    from ppia.features.policy_file import parse_policy, threshold_warnings
    from ppia.inputs.documents import parse_toml
    from ppia.inputs.text import read_text
    from ppia.lab.calibration import report
    from ppia.lab.calibration.advice import rewritten
    from ppia.lab.calibration.records import read_population
    from ppia.lab.calibration.study import study

    wanted_far = _rate(far)
    seconds = None
    if window is not None:
        seconds = parse_duration(window)
    given_text = read_text(policy_path)
    policy = parse_policy(parse_toml(given_text, str(policy_path)), str(policy_path), policy_path.parent)
    if plot:
        check_can_plot(plot)
    reading_warnings: list[str] = []
    with progress_bar("Calibrating") as progress:
        progress(0)
        population = read_population(data, policy.shape.features, reading_warnings.append, dated=seconds is not None)
        result = study(policy, population, wanted_far, attempts, seconds, progress)
    result.warnings[:0] = reading_warnings
    advised_text = ""
    if result.advice:
        advised_text = rewritten(given_text, policy, result.advice.setting.rule)
        # The thresholds of the watch and of further profiles stay, and may not suit the new ones.
        name = "the advised policy"
        advised = parse_policy(parse_toml(advised_text, name), name, policy_path.parent)
        result.warnings.extend(f"{name}: {warning}" for warning in threshold_warnings(advised))
    if plot:
        report.save_plot(result, plot)
    if as_json:
        print_json(report.as_json(result, advised_text))
    else:
        click.echo(report.as_text(result, advised_text))
    for warning in result.warnings:
        warn(warning)
