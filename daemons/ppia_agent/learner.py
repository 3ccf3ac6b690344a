"""Enrolling after a learning period.

The invitation and the tallies stay in memory. A restart therefore loses the period, and leaves nothing on the disk with
which a thief could finish it on his own behaviour.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import trio
from msgspec.structs import replace

from ppia.clock import boot_seconds, describe_duration, timestamp
from ppia.device.enrolment import Enroller
from ppia.errors import BadInput, PpiaError, Unavailable
from ppia.features.values import prepare
from ppia.service.logs import log, log_bug
from ppia.wire import messages as m
from ppia.wire.invitation import Invitation
from ppia_agent.agent import Agent, left_to_sources
from ppia_agent.enrolment import OFFER_SECONDS, check_reach, check_unused, enrol
from ppia_agent.requests import Caller
from ppia_agent.sampling import Learning

# trio's clock stops in suspend, so a long wait is made of short ones.
_LONGEST_SLEEP = 60.0
_TIME_TO_ENROL = 60.0


@dataclass(repr=False)
class _Period:
    invitation: Invitation
    offer: m.Offer
    given: Mapping[str, Any]
    seconds: float
    began: float = field(default_factory=boot_seconds)
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    tallies: Learning | None = None

    @property
    def elapsed(self) -> float:
        return boot_seconds() - self.began

    def learned(self, offer: m.Offer) -> dict[str, list[Any]]:
        """The policy may have changed since the period began; values fit only the shapes they were tallied for."""
        found = self.tallies.profile() if self.tallies else {}
        shapes = self.offer.shape.features
        return {name: values for name, values in found.items() if offer.shape.features.get(name) == shapes[name]}


class Learner:
    def __init__(self, agent: Agent, nursery: trio.Nursery) -> None:
        self._agent = agent
        self._nursery = nursery
        self._period: _Period | None = None
        self._problem: str | None = None

    async def start(
        self, invitation: Invitation, given: Mapping[str, Any], seconds: float, caller: Caller
    ) -> dict[str, Any]:
        """Everything that can be checked is checked now, not a week from now. A running period survives a refusal."""
        agent = self._agent
        check_unused(agent, invitation)
        await caller.promise(OFFER_SECONDS)
        offer = await Enroller(invitation, agent.pool, address=agent.config.carrier).preview()
        if offer.expires_in < seconds + _TIME_TO_ENROL:
            raise BadInput(
                f"the invitation expires in {describe_duration(offer.expires_in)}, too soon for this learning period; "
                "ask for one made with a longer --expires",
                "bad-invitation",
            )
        warnings = (await trio.to_thread.run_sync(prepare, offer.shape.features, given, "the profile")).warnings
        wanted = left_to_sources(offer.shape.features, given)
        warnings += check_reach(agent, offer, [name for name in wanted if name not in agent.sampler.names])
        now = time.time()
        await agent.keyring.file.update(lambda state: replace(state, learning_since=now))
        self.stop()
        self._period = _Period(invitation, offer, given, seconds)
        self._nursery.start_soon(self._run, self._period)
        log.info("learning for %s", describe_duration(seconds))
        return {"state": "learning", "user": offer.user, "until": timestamp(now + seconds), "warnings": warnings}

    def stop(self) -> None:
        if self._period:
            self._period.scope.cancel()
        self._period = self._problem = None

    async def _run(self, period: _Period) -> None:
        shapes = left_to_sources(period.offer.shape.features, period.given)
        with period.scope, self._agent.sampler.learning(shapes) as period.tallies:
            while (left := period.seconds - period.elapsed) > 0:  # noqa: ASYNC110 - no event marks a resume
                await trio.sleep(min(left, _LONGEST_SLEEP))
            try:
                await self._enrol_when_possible(period)
                problem = None
            except PpiaError as error:
                log.warning("the enrolment after learning failed (%s); see 'ppia status'", error.code)
                problem = str(error)
            except Exception as error:
                log_bug(error)
                problem = "internal error; see the agent's log"
            if self._period is period:
                self._period, self._problem = None, problem

    async def _enrol_when_possible(self, period: _Period) -> None:
        pause = 1.0
        while True:
            try:
                await enrol(self._agent, period.invitation, period.given, Caller(), period.learned)
                return
            except Unavailable as error:
                if period.elapsed > period.offer.expires_in:
                    raise
                self._problem = str(error)
            await trio.sleep(pause)
            pause = min(2 * pause, _LONGEST_SLEEP)

    def report(self) -> dict[str, Any] | None:
        since = self._agent.keyring.file.read_or_empty().learning_since
        if since is None:
            return None
        if period := self._period:
            return {
                "state": "running",
                "fraction": min(1.0, period.elapsed / period.seconds),
                "seconds_left": round(max(0.0, period.seconds - period.elapsed)),
                "observations": period.tallies.counts() if period.tallies else {},
                "problem": self._problem,
            }
        if self._problem:
            return {"state": "failed", "problem": self._problem}
        return {"state": "lost", "problem": f"the agent restarted after learning began at {timestamp(since)}"}
