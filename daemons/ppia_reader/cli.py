"""The reader's command line."""

import sys
from pathlib import Path

import click

from ppia_reader.messages import SYSTEM_SOCKET
from ppia_reader.reader import run_reader

_FILE = click.Path(path_type=Path, readable=False)
_DEVICE_HELP = "An input device, or a FIFO of input events; give any number. Default: the seat's keyboards and mice."
_SOCKET_HELP = f"Where agents connect, unless systemd passes a socket. Default: {SYSTEM_SOCKET}."


@click.command(epilog="\b\nExample:\n  ppia-agent keyboard --device events.fifo --socket reader.sock")
@click.option("--device", "paths", type=_FILE, multiple=True, help=_DEVICE_HELP)
@click.option("--socket", "socket_path", type=_FILE, default=SYSTEM_SOCKET, help=_SOCKET_HELP)
@click.option("--seat", default="seat0", show_default=True, help="The seat whose devices and active session count.")
def keyboard(paths: tuple[Path, ...], socket_path: Path, seat: str) -> None:
    """Read the keyboard, and hand the sums of its timings to the agent of the person at the desk. No key leaves it."""
    run_reader(paths, socket_path, seat)


def main() -> None:
    if {"-h", "--help"} & set(sys.argv):  # Help is all that it prints, and a running reader loads as little as it can.
        from ppia.common import output

        output.set_up()
    try:
        keyboard.main(sys.argv[2:], "ppia-agent keyboard", standalone_mode=False, help_option_names=["-h", "--help"])
    except Exception as error:
        from ppia.common.commands import fail

        fail("ppia-agent", error)
