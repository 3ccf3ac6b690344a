"""The figures of `evidence`, as a table and as a plot."""

from collections.abc import Callable, Mapping
from pathlib import Path

from ppia.common.plots import save_figure
from ppia.errors import printable
from ppia.lab.rhythm.evidence import FOLLOWED_KEYS, OWNER_KEYS, SOON_KEYS, Figures, Outcomes

_OWNER, _STRANGER = "#0072b2", "#d55e00"

_ROWS: dict[str, Callable[[Figures], str]] = {
    "users": lambda f: f"{f.users}",
    f"takeovers, after {OWNER_KEYS} of the owner's keystrokes": lambda f: f"{f.takeovers:,}",
    f"  locked within {SOON_KEYS} keystrokes": lambda f: f"{f.locked_within_500:.1%}",
    "  median keystrokes until the lock": lambda f: (
        f"over {FOLLOWED_KEYS:,}" if f.median_keystrokes is None else f"{f.median_keystrokes:.0f}"
    ),
    "the owners' keystrokes": lambda f: f"{f.owner_keystrokes:,}",
    "  false locks": lambda f: f"{f.false_locks:,}",
    "  false locks in 10,000": lambda f: f"{f.false_locks_per_10000:.2f}",
    "verdicts, on the owners' windows": lambda f: f"{f.owner_windows:,}",
    "  the owner is refused": lambda f: f"{f.owner_refused:.1%}",
    "  another person is accepted": lambda f: f"{f.others_accepted:.1%}",
    "  the most common traits are accepted": lambda f: f"{f.common_traits_accepted:.1%}",
    "  equal error rate": lambda f: f"{f.eer:.1%}",
}


def as_text(columns: Mapping[str, Figures]) -> str:
    """A column for each data set."""
    table = [["", *map(printable, columns)]]
    table += [[label, *map(cell, columns.values())] for label, cell in _ROWS.items()]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table)


def save_plot(results: Mapping[str, Outcomes], at_least: int, watch_at_least: int, path: Path) -> None:
    """A row for each data set: how soon takeovers are locked, and the scores against both thresholds."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.6 * len(results)), layout="constrained")
    grid = figure.add_gridspec(len(results), 2)
    for row, (name, result) in enumerate(results.items()):
        name, figures = printable(name), result.figures()
        locks = figure.add_subplot(grid[row, 0])
        typed = range(0, FOLLOWED_KEYS + 1, 5)
        shares = [100 * sum(lock <= keys for lock in result.locks) / len(result.locks) for keys in typed]
        locks.plot(typed, shares, color=_STRANGER)
        label = f"{figures.locked_within_500:.0%} within {SOON_KEYS}"
        locks.plot(SOON_KEYS, 100 * figures.locked_within_500, "o", color="black", label=label)
        if figures.median_keystrokes is not None:
            label = f"half within {figures.median_keystrokes:.0f}"
            locks.plot(figures.median_keystrokes, 50, "s", color="black", label=label)
        locks.set(xlabel="the stranger's keystrokes", ylabel="takeovers locked (%)")
        locks.set(xlim=(0, FOLLOWED_KEYS), ylim=(0, 101))
        locks.set_title(f"{name}: {figures.false_locks_per_10000:.2f} false locks in 10,000 keys", parse_math=False)
        locks.grid(alpha=0.3)
        locks.legend(loc="lower right")

        scores = figure.add_subplot(grid[row, 1])
        edges = [score - 0.5 for score in range(result.size + 2)]
        sides = (result.scores.genuine, "the owner", _OWNER), (result.scores.impostor, "other people", _STRANGER)
        for counts, label, colour in sides:
            shares = [100 * count / counts.total() for count in counts.values()]
            scores.hist(list(counts), edges, weights=shares, alpha=0.55, color=colour, label=label)
        scores.axvline(watch_at_least - 0.5, color="black", linestyle=":", label=f"the watch's {watch_at_least}")
        scores.axvline(at_least - 0.5, color="black", linestyle="--", label=f"verdict from {at_least}")
        scores.set(xlabel="traits shared with the owner's profile", ylabel="share of windows (%)")
        scores.set_title(f"{name}: scores", parse_math=False)
        scores.legend(loc="upper right")
    save_figure(figure, path)
