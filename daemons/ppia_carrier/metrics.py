"""What the carrier counts, for Prometheus. No label ever names a user or a device, or takes its value from a peer."""

from collections.abc import Callable

from msgspec import Struct
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from ppia_carrier.admission import Admission, Lobby

_LATENCY_BUCKETS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)
_LAG_BUCKETS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.04, 0.05, 0.1, 0.25, 1)


class Vitals(Struct, frozen=True):
    """How one serving process stands."""

    queued: int
    arithmetic_seconds: float
    kept: int


class Metrics:
    """They cover all of the carrier's processes, except those whose names begin with `process_`."""

    def __init__(self, admission: Admission, lobby: Lobby, own_vitals: Callable[[], Vitals]) -> None:
        self._own_vitals = own_vitals
        self._of_helpers: dict[int, Vitals] = {}
        self._seconds_of_ended_helpers = 0.0
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.sessions = Counter("ppia_sessions", "Device sessions, by how they ended.", ["outcome"], registry=registry)
        # A series that first appears at 1 shows no increase, so an alert would miss the first event.
        for outcome in ("accept", "reject", "locked", "unscored", "revoked", "enrolled", "busy", "store", "internal"):
            self.sessions.labels(outcome)
        self.lockouts = Counter("ppia_lockouts", "Lock-outs begun.", registry=registry)
        self.redemptions = Counter("ppia_redemptions", "Requests to redeem a verdict.", ["outcome"], registry=registry)
        self.latency = Histogram(
            "ppia_authentication_seconds",
            "From begin to decision.",
            ["suite"],
            registry=registry,
            buckets=_LATENCY_BUCKETS,
        )
        self.loop_lag = Histogram(
            "ppia_event_loop_lag_seconds",
            "How late the event loop wakes a task.",
            registry=registry,
            buckets=_LAG_BUCKETS,
        )
        for name, description, read in (
            ("ppia_sessions_open", "Sessions in progress.", lambda: admission.sessions),
            ("ppia_unidentified_connections", "Connections that have not said who they are.", lambda: len(lobby)),
            ("ppia_kept_connections", "Connections that wait for a next check.", lambda: self._sum("kept")),
            ("ppia_serving_processes", "Processes that serve devices.", lambda: 1 + len(self._of_helpers)),
            ("ppia_worker_queue", "Batches waiting for a worker.", lambda: self._sum("queued")),
            (
                "ppia_arithmetic_cpu_seconds",
                "CPU time of the suites' arithmetic since the start.",
                lambda: self._seconds_of_ended_helpers + self._sum("arithmetic_seconds"),
            ),
        ):
            Gauge(name, description, registry=registry).set_function(read)

    def _sum(self, field: str) -> float:
        return float(sum(getattr(each, field) for each in (self._own_vitals(), *self._of_helpers.values())))

    def hear_helper(self, pid: int, vitals: Vitals) -> None:
        self._of_helpers[pid] = vitals

    def forget_helper(self, pid: int) -> None:
        if last := self._of_helpers.pop(pid, None):
            self._seconds_of_ended_helpers += last.arithmetic_seconds
