"""The running carrier's state, and what a reload replaces."""

import pickle
import time
from functools import partial
from typing import NamedTuple, Self

import trio

from ppia.errors import BadInput, PpiaError
from ppia.features.policy import Policy, PolicyShape
from ppia.features.policy_file import load_policy
from ppia.service.logs import log
from ppia.suites import suites_for
from ppia.suites.interface import Cost, Suite
from ppia.wire.budget import total_cost
from ppia.workers.compute import PooledCompute
from ppia.workers.pool import WorkerPool
from ppia_carrier.admission import Admission, Lobby
from ppia_carrier.config import Config, load_config
from ppia_carrier.keys import Keys
from ppia_carrier.metrics import Metrics
from ppia_carrier.server_tls import ServerTls
from ppia_carrier.store import audit, invitations, key_check, policies, verdicts
from ppia_carrier.store.database import Database

_FIXED_AT_START = ("listen", "api", "monitor", "store", "keys", "workers")
_TIDY_SECONDS = 60
_COMPACT_BYTES = 4096
_PAILLIER_WARNING = (
    "the paillier suite does not resist a modified device: one guessed element, repeated, earns a full score. "
    'Use it only where the devices\' software is trusted; suite = "ristretto" has no such limit'
)


class Shaped(NamedTuple):
    """A policy's shape, ready to compute with."""

    id: str
    shape: PolicyShape
    suites: dict[str, Suite]
    cost: Cost
    compact: bool  # its suites are cheap to send to a worker; a long table or ignore list is not

    @classmethod
    def of(cls, policy_id: str, shape: PolicyShape) -> Self:
        suites = suites_for(shape)
        return cls(policy_id, shape, suites, total_cost(suites), len(pickle.dumps(shape)) <= _COMPACT_BYTES)


class Carrier:
    policy: Policy
    offered: Shaped
    tls: ServerTls

    def __init__(self, config: Config, keys: Keys, database: Database, pool: WorkerPool) -> None:
        self.config = config
        self.keys = keys
        self.database = database
        self.lobby = Lobby()
        self.admission = Admission(pool.size)
        self.metrics = Metrics(pool, self.admission, self.lobby)
        self._pool = pool
        self._shapes: dict[str, Shaped] = {}
        self._warned = False

    @property
    def compute(self) -> PooledCompute:
        """A new one each time, for one session."""
        return PooledCompute(self._pool)

    async def start(self) -> None:
        await self.database.write(key_check.bind, self.keys.check_value)
        await self._apply(self.config)
        await self._pool.warm(partial(suites_for, self.policy.shape))

    async def reload(self) -> None:
        config = await trio.to_thread.run_sync(load_config, self.config.path)
        if changed := [key for key in _FIXED_AT_START if getattr(config, key) != getattr(self.config, key)]:
            raise BadInput(f"a change of {', '.join(changed)} needs a restart")
        await self._apply(config)

    async def _apply(self, config: Config) -> None:
        """Whatever can fail comes first, so that a bad config changes nothing."""
        policy = await trio.to_thread.run_sync(load_policy, config.policy)
        shaped, tls = Shaped.of("", policy.shape), ServerTls(self.keys.authority, config)
        policy_id = await self.database.write(policies.put_in_force, policy)
        self.config, self.policy, self.offered, self.tls = config, policy, shaped._replace(id=policy_id), tls
        self._shapes[policy_id] = self.offered
        if policy.shape.suite == "paillier" and not self._warned:
            self._warned = True
            log.warning(_PAILLIER_WARNING)

    async def shaped(self, policy_id: str) -> Shaped:
        if policy_id not in self._shapes:
            self._shapes[policy_id] = Shaped.of(policy_id, await self.database.read(policies.load_shape, policy_id))
        return self._shapes[policy_id]

    async def keep_tidy(self) -> None:
        while True:
            self.admission.forget_quiet_peers()
            now, retention = time.time(), self.config.audit_seconds
            try:
                await self.database.write(verdicts.prune, now)
                await self.database.write(invitations.prune, now)
                while retention and await self.database.write(audit.prune, now - retention) == audit.PRUNE_BATCH:
                    pass
            except PpiaError as error:
                log.warning("cannot prune old rows: %s", error)
            await trio.sleep(_TIDY_SECONDS)
