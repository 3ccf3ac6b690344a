"""What every `--plot` option shares. matplotlib is an extra, so only the code that draws imports it."""

import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING

from ppia.errors import BadInput, missing_extra, os_reason

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = (".png", ".svg", ".pdf")


def check_can_plot(path: Path) -> None:
    """Call this before the work that is to be plotted, which can take minutes."""
    if path.suffix.lower() not in _FORMATS:
        raise BadInput(f"cannot tell the plot's format from '{path.name}'; end its name in .png, .svg or .pdf")
    if not path.parent.is_dir():
        raise BadInput(f"cannot write {path}: there is no folder {path.parent}; create it")
    if importlib.util.find_spec("matplotlib") is None:
        raise missing_extra("--plot", "plot")


def save_figure(figure: "Figure", path: Path) -> None:
    try:
        figure.savefig(path)
    except OSError as error:
        raise BadInput(f"cannot write {path}: {os_reason(error)}") from None
