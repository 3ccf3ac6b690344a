"""A soak's timeline as a picture."""

import math
from collections.abc import Iterable
from pathlib import Path

from ppia.errors import BadInput, os_reason
from ppia.soak.run import Report

_DAEMON_PANELS = (
    ("megabytes", "memory with workers (MB)", 1),
    ("descriptors", "open descriptors", 1),
    ("loop_lag_p99", "event-loop lag, p99 (ms)", 1000),
)


def _scaled(values: Iterable[float | None], factor: int = 1) -> list[float]:
    return [math.nan if value is None else factor * value for value in values]


def save_plot(report: Report, path: Path) -> None:
    from matplotlib.figure import Figure

    readings = report["timeline"]
    times = [reading["seconds"] for reading in readings]
    figure = Figure(figsize=(13, 7), layout="constrained")
    (rate, latency, faults), daemon_axes = figure.subplots(2, 3, sharex=True)
    for axes, title, keys in (
        (rate, "sessions a second", ["per_second"]),
        (latency, "latency (s)", ["p50", "p99"]),
        (faults, "faults so far", ["errors", "wrong"]),
    ):
        for key in keys:
            axes.plot(times, _scaled(reading[key] for reading in readings), label=key)
        axes.set_title(title)
    faults.set_ylim(top=max(1, report["errors"], report["wrong"]) * 1.05)
    for axes, (key, title, factor) in zip(daemon_axes, _DAEMON_PANELS, strict=True):
        for name in report["daemons"]:
            axes.plot(times, _scaled((reading["daemons"][name][key] for reading in readings), factor), label=name)
        axes.set(title=title, xlabel="seconds")
    for axes in figure.axes:
        axes.set_ylim(bottom=-0.02 * axes.get_ylim()[1], top=1.05 * axes.get_ylim()[1])
        axes.grid(alpha=0.3)
        if len(axes.lines) > 1:
            axes.legend()
    figure.suptitle(
        f"{report['sessions']:,} sessions from {report['devices']} invented devices, {report['concurrency']} at a "
        f"time: {report['wrong']} wrong, {report['lost_audit_rows']} audit rows lost, {report['errors']} errors"
    )
    try:
        figure.savefig(path)
    except OSError as error:
        raise BadInput(f"cannot write {path}: {os_reason(error)}") from None
