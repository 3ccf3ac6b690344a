"""Enrolling after a learning period, which lasts for a given time, until there is enough typing, or both.

The period's whole state is one `Learning`, which stays in memory. A restart therefore loses it, and leaves nothing on
the disk with which a thief could finish it on his own behaviour.
"""

import time
from typing import Any

import trio
from msgspec.structs import replace

from ppia.clock import boot_seconds, describe_duration, timestamp
from ppia.device.enrolment import Enroller
from ppia.errors import BadInput, PpiaError, Unavailable
from ppia.features.shapes import prepare
from ppia.rhythm.model import Model
from ppia.service.logs import log, log_bug
from ppia.tasks import Bell
from ppia.wire import messages as m
from ppia.wire.invitation import decode_invitation
from ppia.workers.pool import WorkerPool
from ppia_agent.enrolment import OFFER_SECONDS, Enrolment
from ppia_agent.evidence.learning import Learning
from ppia_agent.evidence.sampler import Sampler, left_to_sources
from ppia_agent.keyring import Keyring
from ppia_agent.requests import Caller, Enroll
from ppia_agent.sources.names import SPELLING

# trio's clock stops while the machine is suspended. Waking every minute to read the boot clock counts that time too.
_LONGEST_SLEEP = 60.0
_TIME_TO_ENROL = 60.0


class Learner:
    def __init__(
        self,
        enrolment: Enrolment,
        keyring: Keyring,
        sampler: Sampler,
        typed: Bell,
        pool: WorkerPool,
        nursery: trio.Nursery,
    ) -> None:
        self.model: Model | None = None  # the configured one, if there is a keyboard source
        self._enrolment, self._keyring, self._sampler = enrolment, keyring, sampler
        self._typed, self._pool, self._nursery = typed, pool, nursery
        self._learning: Learning | None = None
        self._began = 0.0
        self._running = trio.CancelScope()
        self._problem: str | None = None

    async def enrol_or_learn(self, request: Enroll, caller: Caller) -> dict[str, Any]:
        """The `enroll` request. A running period survives a refusal."""
        invitation = decode_invitation(request.invitation)
        must_learn = {
            f.feature for f in self._sampler.feeds() if f.always_learns and request.profile.get(f.feature) is None
        }
        if request.learn or must_learn:
            warnings = self._enrolment.check_invitation(invitation, request, caller)
            await caller.announce_deadline(OFFER_SECONDS)
            offer = await Enroller(invitation, self._pool, address=self._keyring.address).preview()
            if request.learn or must_learn & offer.shape.features.keys():
                return await self._start(offer, request, warnings + self._enrolment.check_user(offer, caller))
        result = await self._enrolment.enrol(request, caller, self.model)
        self._replace(None)
        return result

    async def _start(self, offer: m.Offer, request: Enroll, warnings: list[str]) -> dict[str, Any]:
        """Everything that can be checked is checked now, not a week from now."""
        learning = Learning(left_to_sources(offer.shape.features, request.profile), request, offer.expires_in)
        if offer.expires_in < learning.seconds_left + _TIME_TO_ENROL:
            raise BadInput(
                f"the invitation expires in {describe_duration(offer.expires_in)}, too soon for this learning period; "
                "ask for one made with a longer --expires",
                "bad-invitation",
            )
        values, remarks = await trio.to_thread.run_sync(prepare, offer.shape.features, request.profile, "the profile")
        feeds = self._sampler.feeds(learning.shapes)
        for feed in feeds:
            del values[feed.feature]
        warnings = remarks + self._enrolment.check_can_pass(offer, request, values) + warnings
        for feed in (each for each in feeds if each.always_learns):
            await feed.values(learning.shapes[feed.feature], SPELLING)  # this refuses a feature of the wrong kind
            if not (health := feed.health()).ok:
                warnings.append(f"the source of {feed.feature} needs attention: {health.detail}")
        now = time.time()
        await self._keyring.file.update(lambda state: replace(state, learning_since=now))
        self._replace(learning)
        log.info("learning the profile")
        return {
            "state": "learning",
            "user": offer.user,
            "until": timestamp(now + request.learn) if request.learn else None,
            "keystrokes": self._keys_left(learning) or None,
            "warnings": warnings,
        }

    def _replace(self, learning: Learning | None, problem: str | None = None) -> None:
        self._running.cancel()
        self._learning, self._problem, self._began = learning, problem, boot_seconds()
        self._sampler.learn(learning)
        if learning:
            self._running = trio.CancelScope()
            self._nursery.start_soon(self._run, learning, self._running)

    def _keys_left(self, learning: Learning) -> int:
        return sum(feed.keys_left(learning) for feed in self._sampler.feeds(learning.shapes))

    def _has_expired(self, learning: Learning) -> bool:
        learning.elapsed = boot_seconds() - self._began
        return learning.elapsed > learning.expires_in

    async def _run(self, learning: Learning, scope: trio.CancelScope) -> None:
        with scope:
            problem = None
            try:
                await self._wait_until_learnt(learning)
                await self._enrol_when_possible(learning)
            except PpiaError as error:
                log.warning("the enrolment after learning failed (%s); see 'ppia status'", error.code)
                problem = str(error)
            except Exception as error:
                log_bug(error)
                problem = "internal error; see the agent's log"
            if self._learning is learning:
                self._replace(None, problem)

    async def _wait_until_learnt(self, learning: Learning) -> None:
        while learning.seconds_left or self._keys_left(learning):
            with trio.move_on_after(min(learning.seconds_left or _LONGEST_SLEEP, _LONGEST_SLEEP)):
                await self._typed.wait()
            if self._has_expired(learning) and self._keys_left(learning):
                raise BadInput("the invitation expired before there was enough typing", "bad-invitation")

    async def _enrol_when_possible(self, learning: Learning) -> None:
        pause = 1.0
        while True:
            try:
                await self._enrolment.enrol(learning.request, Caller(), self.model, learning)
                return
            except Unavailable as error:
                if self._has_expired(learning):
                    raise
                self._problem = str(error)
            await trio.sleep(pause)
            pause = min(2 * pause, _LONGEST_SLEEP)

    def report(self) -> dict[str, Any] | None:
        since = self._keyring.file.read_or_empty().learning_since
        if since is None:
            return None
        if learning := self._learning:
            self._has_expired(learning)
            keys, keys_left = sum(map(learning.counts().__getitem__, learning.blocks)), self._keys_left(learning)
            by_time = 1 - learning.seconds_left / (learning.request.learn or 1)
            return {
                "state": "running",
                "fraction": min(by_time, keys / (keys + keys_left) if keys_left else 1.0),
                "seconds_left": round(learning.seconds_left),
                "keystrokes_left": keys_left,
                "observations": learning.counts(),
                "problem": self._problem,
            }
        if self._problem:
            return {"state": "failed", "problem": self._problem}
        return {"state": "lost", "problem": f"the agent restarted after learning began at {timestamp(since)}"}
