"""Measuring running daemons from outside: their processes, and the carrier's metrics.

A `Timeline` takes these measurements every so often during a soak, together with the rate and latency of sessions.
"""

import math
import urllib.request
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import psutil
import trio
from prometheus_client.parser import text_string_to_metric_families

from ppia.client import AsyncClient
from ppia.errors import PpiaError, Unavailable
from ppia.lab.soak.population import Checker
from ppia.lab.soak.rig import Rig
from ppia.lab.trial.sandbox import TrialCarrier

Reading = dict[str, Any]
_STATUS_SECONDS = 5.0
_SCRAPE_SECONDS = 30


class Usage(NamedTuple):
    """A daemon with its workers. Memory is the sum of resident sets, so shared pages count once for each process."""

    megabytes: float
    descriptors: int
    workers: int
    cpu_seconds: float


def usage_of(pid: int) -> Usage:
    try:
        daemon = psutil.Process(pid)
        workers, times = daemon.children(recursive=True), daemon.cpu_times()
    except psutil.Error:
        raise Unavailable(f"the daemon with pid {pid} is gone", "daemon-died") from None
    resident, descriptors, cpu_seconds = 0, 0, times.children_user + times.children_system
    for process in (daemon, *workers):
        with suppress(psutil.Error), process.oneshot():  # a worker may end at any moment
            resident += process.memory_info().rss
            descriptors += process.num_fds()
            cpu_seconds += sum(process.cpu_times()[:2])
    return Usage(round(resident / 1e6, 1), descriptors, len(workers), round(cpu_seconds, 2))


class CarrierMetrics(NamedTuple):
    """Totals since the carrier started, or since an earlier reading."""

    arithmetic_seconds: float
    busy: int
    lags: dict[float, float]  # how many wake-ups were at most this many seconds late

    def since(self, earlier: "CarrierMetrics") -> "CarrierMetrics":
        lags = {bound: count - earlier.lags[bound] for bound, count in self.lags.items()}
        return CarrierMetrics(self.arithmetic_seconds - earlier.arithmetic_seconds, self.busy - earlier.busy, lags)

    @property
    def lag_p99(self) -> float | None:
        """The 99th percentile, rounded up to a bucket's bound. If it is past the last bound, twice that bound."""
        if not (total := self.lags[math.inf]):
            return None
        bound = min(bound for bound, count in self.lags.items() if count >= 0.99 * total)
        return min(bound, 2 * sorted(self.lags)[-2])


def scrape(carrier: TrialCarrier) -> CarrierMetrics:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(f"http://{carrier.settings['monitor']}/metrics", timeout=_SCRAPE_SECONDS) as response:
            text = response.read().decode()
    except OSError as error:
        raise Unavailable(f"cannot read the carrier's metrics ({error}); try less load", "metrics") from None
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]

    def total(name: str, **labels: str) -> float:
        return sum(sample.value for sample in samples if (sample.name, sample.labels) == (name, labels))

    return CarrierMetrics(
        total("ppia_arithmetic_cpu_seconds"),
        int(total("ppia_sessions_total", outcome="busy")),
        {float(s.labels["le"]): s.value for s in samples if s.name == "ppia_event_loop_lag_seconds_bucket"},
    )


def percentiles(latencies: Sequence[float]) -> dict[str, float | None]:
    ordered = sorted(latencies)
    ranks = {f"p{share}": len(ordered) * share // 100 for share in (50, 90, 99)} | {"max": -1}
    return {name: round(ordered[rank], 4) if ordered else None for name, rank in ranks.items()}


class Timeline:
    """Each reading covers the time since the one before, except that an agent's lag is over its last minute."""

    def __init__(self, rig: Rig, checker: Checker) -> None:
        self.readings: list[Reading] = []
        self.first_metrics = self.last_metrics = scrape(rig.carrier)
        self._rig = rig
        self._checker = checker
        self._began = self._last_time = trio.current_time()
        self._last_sessions = 0

    async def _lags(self) -> list[float | None]:
        metrics = await trio.to_thread.run_sync(scrape, self._rig.carrier)
        lags = [metrics.since(self.last_metrics).lag_p99]
        self.last_metrics = metrics
        for agent in self._rig.agents:
            lags.append(None)
            with suppress(PpiaError):  # status asks the carrier, which may be past its capacity
                status = await AsyncClient(agent.socket_path, timeout=_STATUS_SECONDS).status()
                lags[-1] = round(status["loop_lag_p99"], 4)
        return lags

    async def read(self) -> Reading:
        self._rig.check_alive()
        now, checker, daemons = trio.current_time(), self._checker, self._rig.daemons
        recent = checker.latencies[self._last_sessions :]
        reading: Reading = {
            "seconds": round(now - self._began, 2),
            "sessions": len(checker.latencies),
            "wrong": checker.wrong,
            "errors": checker.errors.total(),
            "per_second": round(len(recent) / (now - self._last_time), 2),
            **percentiles(recent),
        }
        self._last_time, self._last_sessions = now, len(checker.latencies)
        # Before asking for the lags, whose connections would count as descriptors.
        usages = [await trio.to_thread.run_sync(usage_of, daemon.pid) for daemon in daemons.values()]
        reading["daemons"] = {
            name: usage._asdict() | {"loop_lag_p99": lag}
            for name, usage, lag in zip(daemons, usages, await self._lags(), strict=True)
        }
        self.readings.append(reading)
        return reading
