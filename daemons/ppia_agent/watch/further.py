"""Offering the carrier a further profile of the owner's typing, and following what becomes of it."""

import secrets
from typing import Literal

import trio
from msgspec.structs import replace

from ppia.common.clock import describe_duration
from ppia.device import authentication as protocol
from ppia.device.credentials import Credentials
from ppia.device.enrolment import set_up_profile
from ppia.errors import PpiaError, Unavailable
from ppia.service.logs import log, log_bug
from ppia.watch.events import ProfilesChanged, ProposalFinished
from ppia.wire import messages as m
from ppia.workers.compute import PooledCompute
from ppia.workers.pool import open_pool
from ppia_agent.authentication import Authenticator
from ppia_agent.evidence.learning import strongest
from ppia_agent.evidence.sampler import Sampler
from ppia_agent.keyring import Keyring
from ppia_agent.runtime import WatchRuntime
from ppia_agent.standing import StatusClient

FurtherOutcome = Literal["added", "waiting", "denied"]


class FurtherProfiles:
    def __init__(
        self,
        runtime: WatchRuntime,
        keyring: Keyring,
        sampler: Sampler,
        authenticator: Authenticator,
        status_client: StatusClient,
        workers: int | None,
    ) -> None:
        self.outcome: FurtherOutcome | None = None  # of the latest
        self.problem: str | None = None
        self._runtime = runtime
        self._keyring = keyring
        self._sampler = sampler
        self._authenticator = authenticator
        self._status_client = status_client
        self._workers = workers
        self._not_before = 0.0
        self._latest: str | None = None  # the name of the last one that the carrier stored
        status_client.listeners.append(self._handle_standing)

    def _handle_standing(self, standing: m.Standing) -> None:
        provisions = standing.provisions
        if provisions.waiting:
            self.outcome = "waiting"
        elif self.outcome == "waiting":
            names = self._own_names()
            was_approved = bool(names) and names[-1] in provisions.further
            self.outcome = "added" if was_approved else "denied"
            self._runtime.send(ProfilesChanged())
        elif self._latest not in provisions.further and self._latest in self._own_names():
            # An operator can also deny one that its score admitted. A new enrolment takes its key away too.
            self.outcome = "denied"
        self._runtime.changed.notify_all()

    def _own_names(self) -> list[str]:
        """The further profiles that this device has keys to, oldest first."""
        current = self._keyring.current
        return list(current.further) if current else []

    async def propose(self, traits: list[str]) -> None:
        stored = False
        feed = self._sampler.keyboard
        try:
            if feed and trio.current_time() >= self._not_before:
                with self._runtime.sending_typing():
                    await self._keyring.use(lambda credentials: self._propose(credentials, feed.feature, traits))
                    stored = True
                    self.problem = None
        except PpiaError as error:
            self.problem = str(error)
        except Exception as error:
            log_bug(error)
            self.problem = "internal error; see the agent's log"
        self._runtime.send(ProposalFinished(stored))

    async def _propose(self, credentials: Credentials, feature: str, traits: list[str]) -> None:
        keyring = self._keyring
        first = credentials.profile
        await self._status_client.standing(credentials)  # No profile is encrypted for a carrier that is out of reach.
        shape = replace(first.shape, features={feature: first.shape.features[feature]})
        typed = {feature: strongest(traits, feature, shape.features[feature])}
        values = (await self._authenticator.sample(credentials, {}, typed)).values
        name = secrets.token_hex(8)
        async with open_pool(self._workers) as pool:  # As at an enrolment, the plaintext leaves with these processes.
            key, own, record = await set_up_profile(shape, values, pool)
            # The key is saved first, so that no crash leaves the carrier with a profile that nobody can answer for.
            profile = replace(first, shape=shape, prf_key=key, secrets=own)
            await keyring.keep_further(credentials, lambda further: further | {name: profile})
            answer = await protocol.propose(credentials, name, record, values, PooledCompute(pool), keyring.address)
        if isinstance(answer, m.Locked):
            self._not_before = trio.current_time() + answer.retry_after
            await keyring.keep_further(credentials, lambda further: {n: p for n, p in further.items() if n != name})
            raise Unavailable(f"the carrier allows no more attempts for {describe_duration(answer.retry_after)}")
        self.outcome = "added" if answer.added else "waiting"
        self._latest = name
        log.info("a further profile is %s", self.outcome)
        await keyring.keep_further(credentials, lambda further: {n: p for n, p in further.items() if n in answer.kept})
