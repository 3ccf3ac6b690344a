"""`ppia enroll`."""

import sys
from pathlib import Path

import click

from ppia.cli.common import progress_bar, socket_option, values_in, warn_of
from ppia.client import Client
from ppia.commands import FILE, example, json_option, print_json
from ppia.errors import BadInput, printable
from ppia.inputs.numbers import parse_duration
from ppia.inputs.text import decode_text

_MOST_BYTES = 2**16


def _from_standard_input() -> str:
    if sys.stdin.isatty():
        click.echo("Paste the invitation, then press Enter:", err=True)
        return sys.stdin.readline()
    text = decode_text(sys.stdin.buffer.read(_MOST_BYTES), "standard input")
    if not text.strip():
        raise BadInput("no invitation was given; pass it as an argument or on standard input", "bad-invitation")
    return text


@click.command(
    epilog=example(
        "ppia enroll < invitation.txt",
        "ppia enroll --learn 7d < invitation.txt",
        "ppia enroll ppia1_... --profile profile.json",
    )
)
@click.argument("invitation", required=False)
@click.option("--profile", type=FILE, help="Values to use in place of those features' sources.")
@click.option("--learn", metavar="DURATION", help="First watch the sources for this long, such as 7d.")
@socket_option
@json_option
def enroll(
    invitation: str | None, profile: Path | None, learn: str | None, socket_path: Path | None, as_json: bool
) -> None:
    """Encrypt the owner's profile and hand it to the carrier.

    Without INVITATION it is read from standard input, which keeps it out of the process list and the shell's history.
    """
    values, seconds = values_in(profile), None if learn is None else float(parse_duration(learn))
    text = _from_standard_input() if invitation is None or invitation == "-" else invitation
    with progress_bar("Encrypting the profile") as progress:
        result = Client(socket_path).enroll(text, values, learn=seconds, progress=progress)
    warn_of(result["warnings"])
    if as_json:
        print_json(result)
    elif result["state"] == "learning":
        click.echo(
            f"Learning until {result['until']}; the agent then enrols by itself. 'ppia status' shows the progress. "
            "Keep the invitation: if the agent restarts first, run this again."
        )
    else:
        features = ", ".join(result["features"])
        click.echo(
            printable(f"Enrolled as device {result['device']} of {result['user']} ({result['suite']}: {features}).")
        )
