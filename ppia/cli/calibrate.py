"""`ppia calibrate`: error rates and thresholds from labelled records."""

from pathlib import Path

import click

from ppia.common.commands import FILE, example, json_option, print_json, warn
from ppia.common.output import listing
from ppia.errors import BadInput
from ppia.inputs.numbers import parse_number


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
    )
)
@click.option("--policy", "policy_path", type=FILE, metavar="FILE", required=True, help="The policy to measure.")
@click.option("--data", type=FILE, metavar="FILE", required=True, help="Labelled records: JSON Lines or a CSV table.")
@click.option("--far", default="1%", metavar="RATE", show_default=True, help="The false-accept rate to aim for.")
@click.option(
    "--attempts", type=click.IntRange(1, 100), default=5, show_default=True, help="Attempts before the lock-out."
)
@click.option("--plot", type=FILE, metavar="FILE", help="Draw score distributions and ROC: .png, .svg or .pdf.")
@json_option
@listing()
def calibrate(policy_path: Path, data: Path, far: str, attempts: int, plot: Path | None, as_json: bool) -> None:
    """Measure error rates and find thresholds.

    Each record has a user, a role ("profile" or "sample") and values for the policy's features. Every sample is scored
    against every profile, in plaintext and on this machine. docs/accuracy.md describes the formats and the figures.
    """
    from ppia.common.plots import check_can_plot
    from ppia.features.policy_file import load_policy
    from ppia.lab.calibration import report
    from ppia.lab.calibration.records import read_population
    from ppia.lab.calibration.report import save_plot
    from ppia.lab.calibration.study import study

    wanted_far, policy = _rate(far), load_policy(policy_path)
    if plot:
        check_can_plot(plot)
    reading_warnings: list[str] = []
    result = study(policy, read_population(data, policy.shape.features, reading_warnings.append), wanted_far, attempts)
    result.warnings[:0] = reading_warnings
    if plot:
        save_plot(result, plot)
    if as_json:
        print_json(report.as_json(result))
    else:
        click.echo(report.as_text(result))
    for warning in result.warnings:
        warn(warning)
