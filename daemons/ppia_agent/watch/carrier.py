"""The watch's client of the carrier. It asks the watch's questions, and turns whatever comes of each into a reply."""

import secrets
import time
from functools import partial

from ppia.common.clock import describe_duration
from ppia.common.tasks import deadline
from ppia.decisions.judgement import WATCH_AUDIENCE, Purpose
from ppia.device.connection import CONNECT_SECONDS
from ppia.device.credentials import Credentials
from ppia.errors import PpiaError
from ppia.service.logs import log, log_bug
from ppia.watch.actions import AskStanding, Question
from ppia.watch.events import Outage, Replied, Reply, SampleRefused, TermsReceived
from ppia.wire import messages as m
from ppia.wire.budget import authentication_seconds
from ppia_agent.authentication import Authenticator
from ppia_agent.evidence.learning import strongest
from ppia_agent.evidence.sampler import SAMPLE_TIMEOUT, Sampler
from ppia_agent.keyring import Keyring
from ppia_agent.requests import Caller
from ppia_agent.runtime import WatchRuntime
from ppia_agent.standing import StatusClient

# Shorter than a request's deadline, because a stranger types on while the watch waits for a carrier that hangs.
_BASE_SECONDS = CONNECT_SECONDS + SAMPLE_TIMEOUT
_REPLY_BY_ERROR = {"revoked": Reply.REVOKED, "locked": Reply.BUDGET_SPENT, "terms-changed": Reply.OTHER_SAMPLE}


class CarrierClient:
    def __init__(
        self,
        runtime: WatchRuntime,
        keyring: Keyring,
        sampler: Sampler,
        authenticator: Authenticator,
        status_client: StatusClient,
    ) -> None:
        self._runtime = runtime
        self._keyring = keyring
        self._sampler = sampler
        self._authenticator = authenticator
        self._status_client = status_client
        status_client.listeners.append(self._handle_standing)

    def _handle_standing(self, standing: m.Standing) -> None:
        self._runtime.send(TermsReceived(standing.provisions.adds_up))

    def why_idle(self) -> str | None:
        """Why there is nothing to compare typing with."""
        feed = self._sampler.keyboard
        if feed is None or self._runtime.snapshot().settings.mode == "off":
            return "the agent's config has no [watch]"
        try:
            current = self._keyring.file.read().current
        except PpiaError:
            return None  # The check meets the same error, and `when_unavailable` decides.
        if current is None:
            return "this device is not enrolled"
        if feed.feature not in current.profile.shape.features:
            return f"the policy that this device enrolled with has no feature '{feed.feature}'"
        return None

    async def ask(self, question: Question) -> None:
        """Ask the carrier, and send the watch exactly one reply."""
        feed = self._sampler.keyboard
        if feed is None or self.why_idle():
            self._runtime.send(Replied(Reply.NOT_ENROLLED))
            return
        problem = None
        reply = Reply.NOT_ENROLLED  # A check that a lock cuts short counts as none, like one before the enrolment.
        try:
            with self._runtime.sending_typing():
                reply = await self._keyring.use(partial(self._check, question, feed.feature))
        except PpiaError as error:
            reply = _REPLY_BY_ERROR.get(error.code, Reply.NONE)
            if reply in (Reply.NONE, Reply.BUDGET_SPENT):
                problem = str(error)
        except Exception as error:
            log_bug(error)
            reply = Reply.NONE
            problem = "internal error; see the agent's log"
        self._runtime.send(Replied(reply, self._outage(problem)))

    def _outage(self, problem: str | None) -> Outage | None:
        """The outage that begins or goes on with this problem. Its beginning and its end are logged."""
        before = self._runtime.snapshot().outage
        if problem is None:
            if before:
                log.info("the watch gets answers again")
            return None
        if before:
            return Outage(problem, before.since)
        log.warning("the watch gets no answer: %s", problem)
        return Outage(problem, time.time())

    async def _check(self, question: Question, feature: str, credentials: Credentials) -> Reply:
        if isinstance(question, AskStanding):
            await self._status_client.standing(credentials)
            return Reply.IN_GOOD_STANDING
        profile = credentials.profile
        begin = m.Begin(
            WATCH_AUDIENCE,
            secrets.token_urlsafe(16),
            adds_up=question.adds_up,
            stands_alone=not question.adds_up,
            after_password=question.after_password,
        )
        with deadline(authentication_seconds(profile.cost, _BASE_SECONDS), "the carrier's decision"):
            typed = {feature: strongest(question.traits, feature, profile.shape.features[feature])}
            sample = await self._authenticator.sample(credentials, {}, typed)
            values = await self._authenticator.admissible(credentials, sample.values, Purpose.WATCH, typed)
            answer = await self._authenticator.ask(credentials, values, begin, Caller())
        if isinstance(answer, m.Accept):
            return Reply.ACCEPT
        if isinstance(answer, m.Locked):
            raise PpiaError(f"the carrier allows no more checks for {describe_duration(answer.retry_after)}", "locked")
        self._runtime.send(SampleRefused(Purpose.WATCH, values))
        return Reply.REJECT
