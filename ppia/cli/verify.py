"""`ppia verify`."""

from pathlib import Path

import click

from ppia import verdict
from ppia.common.commands import FILE, example, json_option, print_json
from ppia.errors import BadInput, Denied, printable
from ppia.inputs.text import read_text


def _token(argument: str) -> str:
    token = (read_text(Path("/dev/stdin")) if argument == "-" else argument).strip()
    if not token:
        raise BadInput("there is no token to check; pass what 'ppia auth --audience' prints")
    return token


def _report(denial: Denied, as_json: bool) -> None:
    """As `ppia.common.commands.fail` does, but with the stamp."""
    if as_json:
        print_json({"error": denial.code, "message": str(denial), "stamp": denial.stamp})
    line = f"ppia: {denial}"
    if denial.stamp:
        line += f" (here, with --stamp {printable(denial.stamp)})"
    click.echo(line, err=True)


@click.command(
    epilog=example(
        "ppia auth --audience shop --nonce 4f1c9e |",
        "  ppia verify --keys jwks.json --audience shop --nonce 4f1c9e --user alice",
    )
)
@click.argument("token", default="-")
@click.option("--keys", required=True, metavar="FILE_OR_URL", help="A saved key set, or the carrier's https:// port.")
@click.option("--ca", type=FILE, help="The carrier's ca.pem, for a URL. Default: the system's authorities.")
@click.option("--audience", required=True, help="The application that the verdict must be for.")
@click.option("--nonce", required=True, help="The nonce that the application chose for this attempt.")
@click.option("--user", required=True, help="The user, as the carrier names them.")
@click.option("--stamp", "stamps", multiple=True, help="A stamp that the user's second factor confirmed. Repeatable.")
@click.option("--issuer", help="Also require this issuer.")
@click.option("--redeem", type=FILE, metavar="SECRET_FILE", help="Also spend the verdict at the URL, for its scores.")
@json_option
def verify(
    token: str,
    keys: str,
    ca: Path | None,
    stamps: tuple[str, ...],
    issuer: str | None,
    redeem: Path | None,
    as_json: bool,
    **expected: str,
) -> int:
    """Check a verdict's signature, audience, nonce, user, time and stamp. Without TOKEN, read it from standard input.

    Exits 0 if it is good, 1 if it is not, 2 on bad input, and 3 if the carrier cannot be asked.
    """
    api = verdict.CarrierApi(keys, ca) if "://" in keys else None
    if not api and (redeem or ca):
        raise BadInput("--redeem and --ca are for the carrier's port; give its https:// URL as --keys")
    key_set = api.keys() if api else verdict.KeySet.load(keys)
    token = _token(token)
    try:
        good = verdict.verify(token, key_set, stamps=stamps, issuer=issuer, now=None, **expected)
        if api and redeem:
            good = api.redeem(token, secret=read_text(redeem), stamps=stamps, **expected)
    except Denied as denial:
        _report(denial, as_json)
        return denial.exit_status
    if as_json:
        print_json(good._asdict())
    else:
        scores = "".join(f" {name}={score}" for name, score in (good.scores or {}).items())
        click.echo(printable(f"Good: {good.user} on device {good.device}.{scores}", 10_000))
    return 0
