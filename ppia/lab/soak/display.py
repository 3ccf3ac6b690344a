"""A soak for people to read: live on a terminal, as a summary, and as a picture."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console, Group
from rich.live import Live
from rich.progress import Progress
from rich.table import Table

from ppia.common.plots import save_figure
from ppia.lab.soak.gauges import Reading
from ppia.lab.soak.run import Report

_BUSY_SHARE = 0.75
_DAEMON_PANELS = (
    ("megabytes", "memory with workers (MB)", 1),
    ("descriptors", "open descriptors", 1),
    ("loop_lag_p99", "event-loop lag, p99 (ms)", 1000),
)


def _milliseconds(seconds: float | None) -> str:
    return "-" if seconds is None else f"{1000 * seconds:,.0f} ms"


def _counts(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in sorted(counts.items())) or "none"


def _speed(figures: Reading | Report) -> str:
    latencies = ", ".join(f"{name} {_milliseconds(figures[name])}" for name in ("p50", "p90", "p99", "max"))
    return f"{figures['per_second']:.1f} a second; {latencies}"


class Dashboard:
    def __init__(self, live: Live, devices: int, seconds: float) -> None:
        self._live = live
        self._bars = Progress(console=live.console)
        self._enrolling = self._bars.add_task("Enrolling", total=devices)
        self._soaking = self._bars.add_task("Soaking", total=seconds)
        live.update(self._bars)

    def enrolled(self) -> None:
        self._bars.advance(self._enrolling)

    def show(self, reading: Reading) -> None:
        self._bars.update(self._soaking, completed=reading["seconds"])
        table = Table("daemon", "memory", "descriptors", "workers", "loop lag p99", box=None, pad_edge=False)
        for name, daemon in reading.get("daemons", {}).items():
            counts = f"{daemon['megabytes']:.0f} MB", str(daemon["descriptors"]), str(daemon["workers"])
            table.add_row(name, *counts, _milliseconds(daemon["loop_lag_p99"]))
        totals = f"{reading['sessions']:,} sessions, {reading['wrong']} wrong, {reading['errors']} errors"
        self._live.update(Group(self._bars, totals, _speed(reading), table if table.rows else ""))


@contextmanager
def open_dashboard(devices: int, seconds: float) -> Iterator[Dashboard]:
    """On standard error, and only if that is a terminal."""
    console = Console(stderr=True)
    console.quiet = not console.is_terminal
    with Live(console=console, transient=True, refresh_per_second=2, redirect_stdout=False) as live:
        yield Dashboard(live, devices, seconds)


def summary(report: Report) -> Iterator[str]:
    yield (
        f"{report['sessions']:,} sessions in {report['seconds']:.1f} s, {report['concurrency']} at a time, from "
        f"{report['devices']} invented devices ({report['agents']} through real agents)"
    )
    yield f"  speed      {_speed(report)}"
    yield f"  cost       {report['carrier_ms']} ms of the carrier's CPU a session"
    yield f"  stored     {report['device_bytes']:,} bytes a device"
    yield f"  answers    {_counts(report['decisions'])}; {_counts(report['suites'])}"
    yield f"  checked    {report['wrong']} wrong; {report['audited']:,} audit rows, {report['lost_audit_rows']} lost"
    yield f"  errors     {_counts(report['error_codes'])}; the carrier said busy {report['busy']:,} times"
    for name, daemon in report["daemons"].items():
        memory, descriptors = daemon["megabytes"], daemon["descriptors"]
        yield (
            f"  {name:<10} {memory['warm']:.0f} MB warm, {memory['peak']:.0f} MB at most; descriptors "
            f"{descriptors['start']} before, {descriptors['end']} after; loop lag p99 "
            f"{_milliseconds(daemon['loop_lag_p99'])}"
        )
    yield from report["findings"]


def remote_summary(report: Report) -> Iterator[str]:
    yield (
        f"{report['sessions']:,} sessions in {report['seconds']:.1f} s, {report['concurrency']} at a time, from "
        f"{report['devices']} invented devices"
    )
    yield f"  speed      {_speed(report)}"
    yield f"  answers    {_counts(report['decisions'])}"
    yield f"  errors     {_counts(report['error_codes'])}"
    yield f"  own load   the devices kept this machine's cores {report['own_cpu_share']:.0%} busy"
    retired = report["devices"] - len(report["not_retired"])
    yield f"  left there {retired} revoked devices, with events and audit rows; see 'ppia-carrier forget'"
    if report["paced"]:
        yield "The devices waited for limits.per_device_per_minute, so the carrier may hold more; invite more of them."
    elif report["own_cpu_share"] > _BUSY_SHARE:
        yield "This machine was nearly full, so the carrier may hold more; load it from several."
    yield from report["findings"]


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
    save_figure(figure, path)
