"""Reading a running daemon from outside: its processes, and the carrier's metrics."""

import math
import urllib.request
from contextlib import suppress
from typing import NamedTuple

import psutil
from prometheus_client.parser import text_string_to_metric_families

from ppia.errors import Unavailable
from ppia.trial.sandbox import TrialCarrier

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
        workers, times = daemon.children(), daemon.cpu_times()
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
        """The upper bound of its bucket. Past the last bucket there is none, and twice that one's stands in."""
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
