"""One soak on a rig, from the first session to its report."""

import statistics
from collections.abc import Callable, Sequence
from typing import Any

import trio

from ppia.common.tasks import open_nursery
from ppia.errors import Denied, Unavailable
from ppia.lab.soak.gauges import Reading, Timeline, percentiles
from ppia.lab.soak.population import Checker
from ppia.lab.soak.rig import Rig, drive
from ppia.lab.soak.store import device_bytes

Report = dict[str, Any]

_MOST_READINGS = 600
_WARM_UP_SHARE = 0.2
_CLOSING_SECONDS = 0.2  # for the daemons to close the last connections


def _summary(readings: Sequence[Reading], name: str, seconds: float) -> dict[str, Any]:
    series = [reading["daemons"][name] for reading in readings]
    # The first reading is from before the load. The warm level is the middle of the warm-up's second half.
    warm_up = max(1, sum(reading["seconds"] <= _WARM_UP_SHARE * seconds for reading in readings[1:]))
    warm = statistics.median_high(each["megabytes"] for each in series[1 + warm_up // 2 : 1 + warm_up])
    lags = [each["loop_lag_p99"] for each in series[warm_up:] if each["loop_lag_p99"] is not None]
    return {
        "megabytes": {"warm": warm, "peak": max(each["megabytes"] for each in series), "end": series[-1]["megabytes"]},
        **{
            key: {"start": series[0][key], "peak": max(each[key] for each in series), "end": series[-1][key]}
            for key in ("descriptors", "workers")
        },
        "cpu_seconds": round(series[-1]["cpu_seconds"] - series[0]["cpu_seconds"], 2),
        "loop_lag_p99": max(lags, default=None),
    }


def _report(rig: Rig, checker: Checker, timeline: Timeline, concurrency: int, seconds: float) -> Report:
    metrics = timeline.last_metrics.since(timeline.first_metrics)
    daemons = {name: _summary(timeline.readings, name, seconds) for name in rig.daemons}
    daemons["carrier"] |= {"loop_lag_p99": metrics.lag_p99, "arithmetic_seconds": round(metrics.arithmetic_seconds, 2)}
    carrier_ms = None
    if checker.latencies:
        carrier_ms = round(1000 * daemons["carrier"]["cpu_seconds"] / len(checker.latencies), 1)
    return {
        "sessions": len(checker.latencies),
        "wrong": checker.wrong,
        "errors": checker.errors.total(),
        "lost_audit_rows": checker.lost,
        "per_second": round(len(checker.latencies) / seconds, 2),
        **percentiles(checker.latencies),
        "carrier_ms": carrier_ms,
        "device_bytes": device_bytes(rig.store),
        "seconds": round(seconds, 2),
        "devices": len(rig.devices),
        "agents": len(rig.agents),
        "concurrency": concurrency,
        "audited": checker.audited,
        "busy": metrics.busy,
        "decisions": dict(checker.decisions),
        "suites": dict(checker.suites),
        "error_codes": dict(checker.errors),
        "findings": checker.findings,
        "daemons": daemons,
        "timeline": timeline.readings,
    }


async def run_soak(
    rig: Rig, concurrency: int, seconds: float, show: Callable[[Reading], None] = lambda reading: None
) -> Report:
    """The rig must be fresh: every attempt in its audit log is held against this run."""
    checker = Checker([device.person for device in rig.devices])
    await trio.sleep(_CLOSING_SECONDS)
    timeline, finished = Timeline(rig, checker), trio.Event()

    async def watch() -> None:
        while True:
            with trio.move_on_after(max(1.0, seconds / _MOST_READINGS)):
                await finished.wait()
                return
            show(await timeline.read())

    show(await timeline.read())
    began = trio.current_time()
    async with open_nursery() as nursery:
        nursery.start_soon(watch)
        await drive(rig.devices, checker, concurrency, seconds)
        elapsed = trio.current_time() - began
        finished.set()
    await trio.sleep(_CLOSING_SECONDS)
    show(await timeline.read())
    await trio.to_thread.run_sync(checker.reconcile, await rig.audit_rows(), abandon_on_cancel=True)
    return _report(rig, checker, timeline, concurrency, elapsed)


def exit_status(report: Report) -> int:
    if report["wrong"] or report.get("lost_audit_rows"):
        return Denied.exit_status
    return Unavailable.exit_status if report["errors"] else 0
