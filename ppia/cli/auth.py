"""`ppia auth`. It runs on every sudo, so it imports little."""

from dataclasses import asdict
from pathlib import Path

import click

from ppia.cli.common import progress_bar, socket_option, values_in, warn_of
from ppia.client import Client, Result
from ppia.common.clock import describe_duration
from ppia.common.commands import FILE, example, json_option, print_json
from ppia.errors import Denied, printable


def _in_words(result: Result) -> str:
    if result.accepted:
        return "Accepted."
    if result.retry_after is None:
        return "Rejected."
    wait = describe_duration(result.retry_after)
    return f"Locked out after too many rejections; try again in {wait}. If your habits have changed, see 'ppia status'."


@click.command(
    epilog=example("ppia auth", "ppia auth --sample typing.json --audience https://shop.example.org --nonce 4f1c9e")
)
@click.option("--sample", type=FILE, help="Values to use in place of those features' sources; - is standard input.")
@click.option("--audience", help="The application that asks. Prints the token alone: a verdict or a ticket.")
@click.option("--nonce", help="The application's fresh nonce. Default: a random one.")
@socket_option
@json_option
def auth(sample: Path | None, audience: str | None, nonce: str | None, socket_path: Path | None, as_json: bool) -> int:
    """Ask whether the owner is still at this device.

    Exits 0 if accepted, 1 if rejected, locked or revoked, 2 on bad input, and 3 if there is no decision.
    """
    with progress_bar("Authenticating") as progress:
        result = Client(socket_path).authenticate(values_in(sample), audience=audience, nonce=nonce, progress=progress)
    warn_of(result.warnings)
    if as_json:
        print_json({key: value for key, value in asdict(result).items() if key != "reason" or value})
    elif audience:
        # A refusal's ticket goes to the application too, which needs its stamp.
        if result.token:
            click.echo(printable(result.token, 10_000))
        if not result.accepted:
            click.echo(_in_words(result), err=True)
    else:
        click.echo(_in_words(result))
    return 0 if result.accepted else Denied.exit_status
