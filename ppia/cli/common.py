"""What the commands that talk to the agent share: the socket option, files of values, warnings and progress."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click

from ppia.common.commands import FILE, warn

socket_option = click.option(
    "--socket",
    "socket_path",
    type=FILE,
    envvar="PPIA_SOCKET",
    show_envvar=True,
    help="The agent's socket. Default: /run/ppia/USER.sock, or where 'ppia-agent run' listens.",
)


def values_in(path: Path | None) -> dict[str, Any] | None:
    if path is None:
        return None
    from ppia.inputs.documents import read_values

    return read_values(Path("/dev/stdin") if str(path) == "-" else path)


def warn_of(warnings: Iterable[str]) -> None:
    for warning in warnings:
        warn(str(warning))


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[float], None]]:
    """Gives a function to report progress to, from 0 to 1.

    The bar appears on a terminal at the first report. Quick work reports nothing, so it never waits for rich to load.
    """
    with ExitStack() as stack:
        bar = None

        def show(fraction: float) -> None:
            nonlocal bar
            if not sys.stderr.isatty():
                return
            if bar is None:
                from rich.console import Console
                from rich.progress import Progress

                bar = stack.enter_context(Progress(console=Console(stderr=True), transient=True))
                bar.add_task(description, total=1)
            bar.update(bar.task_ids[0], completed=fraction)

        yield show
