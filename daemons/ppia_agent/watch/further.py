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
from ppia.wire import messages as m
from ppia.workers.compute import PooledCompute
from ppia.workers.pool import open_pool
from ppia_agent.authentication import Authenticator
from ppia_agent.evidence.keyboard import Desk
from ppia_agent.evidence.learning import strongest
from ppia_agent.standing import Contact


class FurtherProfiles:
    def __init__(self, desk: Desk, authenticator: Authenticator, contact: Contact, workers: int | None) -> None:
        self._desk, self._authenticator, self._contact, self._workers = desk, authenticator, contact, workers
        self.outcome: Literal["added", "waiting", "denied"] | None = None  # of the latest
        self.problem: str | None = None
        self._not_before = 0.0
        self._latest: str | None = None  # the name of the last one that the carrier stored
        contact.listeners.append(self._hear)

    def _hear(self, standing: m.Standing) -> None:
        provisions = standing.provisions
        if provisions.waiting:
            self.outcome = "waiting"
        elif self.outcome == "waiting":
            current = self._desk.keyring.current
            self.outcome = "added" if current and set([*current.further][-1:]) & set(provisions.further) else "denied"
            self._desk.watch.profiles_changed()
        elif self._latest not in provisions.further:
            # An operator can also deny one that its score admitted. A new enrolment takes its key away too.
            current = self._desk.keyring.current
            if current and self._latest in current.further:
                self.outcome = "denied"
        self._desk.changed.ring()

    async def propose(self, traits: list[str]) -> None:
        stored = False
        try:
            if trio.current_time() >= self._not_before:
                await self._desk.keyring.use(lambda credentials: self._propose(credentials, traits))
                stored, self.problem = True, None
        except PpiaError as error:
            self.problem = str(error)
        except Exception as error:
            log_bug(error)
            self.problem = "internal error; see the agent's log"
        self._desk.watch.proposed(stored=stored)
        self._desk.changed.ring()

    async def _propose(self, credentials: Credentials, traits: list[str]) -> None:
        keyring, feed, first = self._desk.keyring, self._desk.feed, credentials.profile
        await self._contact.standing(credentials)  # No profile is encrypted for a carrier that is out of reach.
        assert feed
        shape = replace(first.shape, features={feed.feature: first.shape.features[feed.feature]})
        typed = {feed.feature: strongest(traits, feed.feature, shape.features[feed.feature])}
        values, name = (await self._authenticator.sample(credentials, {}, typed)).values, secrets.token_hex(8)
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
