"""What the carrier counts, for Prometheus. No label ever names a user or a device, or takes its value from a peer."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from ppia.workers.pool import WorkerPool
from ppia_carrier.admission import Admission, Kept, Lobby

_LATENCY_BUCKETS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)
_LAG_BUCKETS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.04, 0.05, 0.1, 0.25, 1)


class Metrics:
    """Those whose names begin with `process_` are of the serving process, without its workers."""

    def __init__(self, admission: Admission, lobby: Lobby, kept: Kept, pool: WorkerPool) -> None:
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
            ("ppia_kept_connections", "Connections that wait for a next check.", lambda: len(kept)),
            ("ppia_worker_queue", "Batches waiting for a worker.", lambda: pool.queued),
            (
                "ppia_arithmetic_cpu_seconds",
                "CPU time of the suites' arithmetic since the start.",
                lambda: pool.cpu_seconds,
            ),
        ):
            Gauge(name, description, registry=registry).set_function(read)
