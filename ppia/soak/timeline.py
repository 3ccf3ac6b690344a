"""Readings of the load and of every daemon, over time."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import trio

from ppia.client import AsyncClient
from ppia.errors import PpiaError
from ppia.soak.gauges import scrape, usage_of
from ppia.soak.ledger import Ledger
from ppia.soak.rig import Rig

Reading = dict[str, Any]
_STATUS_SECONDS = 5.0


def percentiles(latencies: Sequence[float]) -> dict[str, float | None]:
    ordered = sorted(latencies)
    ranks = {f"p{share}": len(ordered) * share // 100 for share in (50, 90, 99)} | {"max": -1}
    return {name: round(ordered[rank], 4) if ordered else None for name, rank in ranks.items()}


class Timeline:
    """Rates, latencies and the carrier's lag are since the reading before; an agent's lag is over its last minute."""

    def __init__(self, rig: Rig, ledger: Ledger) -> None:
        self.readings: list[Reading] = []
        self.first_metrics = self.last_metrics = scrape(rig.carrier)
        self._rig = rig
        self._ledger = ledger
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
        now, ledger, daemons = trio.current_time(), self._ledger, self._rig.daemons
        recent = ledger.latencies[self._last_sessions :]
        reading: Reading = {
            "seconds": round(now - self._began, 2),
            "sessions": len(ledger.latencies),
            "wrong": ledger.wrong,
            "errors": ledger.errors.total(),
            "per_second": round(len(recent) / (now - self._last_time), 2),
            **percentiles(recent),
        }
        self._last_time, self._last_sessions = now, len(ledger.latencies)
        # Before asking for the lags, whose connections would count as descriptors.
        usages = [await trio.to_thread.run_sync(usage_of, daemon.pid) for daemon in daemons.values()]
        reading["daemons"] = {
            name: usage._asdict() | {"loop_lag_p99": lag}
            for name, usage, lag in zip(daemons, usages, await self._lags(), strict=True)
        }
        self.readings.append(reading)
        return reading
