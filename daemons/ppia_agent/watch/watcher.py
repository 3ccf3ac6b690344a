"""Doing what the watch's machine says: asking the carrier, locking the screen, and reporting how things stand."""

import secrets
import time
from functools import partial
from typing import Any

import trio

from ppia.common.clock import describe_duration, timestamp
from ppia.common.tasks import deadline
from ppia.decisions.judgement import WATCH_AUDIENCE, Purpose
from ppia.decisions.watch import Alarm, Answer, Ask, Conduct, Lock, Probe, Propose, Why
from ppia.device.connection import CONNECT_SECONDS
from ppia.device.credentials import Credentials
from ppia.errors import PpiaError
from ppia.rhythm.blocks import BLOCK_KEYS, CAUSES
from ppia.service.logs import log, log_bug
from ppia.wire import messages as m
from ppia.wire.budget import authentication_seconds
from ppia_agent.authentication import Authenticator
from ppia_agent.config import WatchSettings
from ppia_agent.evidence.keyboard import Desk
from ppia_agent.evidence.learning import strongest
from ppia_agent.evidence.sampler import SAMPLE_TIMEOUT
from ppia_agent.requests import Caller
from ppia_agent.standing import Contact
from ppia_agent.watch.further import FurtherProfiles
from ppia_agent.watch.locking import LockResult, lock_screen

# Shorter than a request's deadline, because a stranger types on while the watch waits for a carrier that hangs.
_BASE_SECONDS = CONNECT_SECONDS + SAMPLE_TIMEOUT
_MEANINGS = {"revoked": Answer.REVOKED, "locked": Answer.BUDGET_SPENT, "terms-changed": Answer.OTHER_SAMPLE}
_DECIDED_BY = {Why.NOT_RECOGNISED: "carrier", Why.DIFFERENT: "agent"}  # These are the locks that raise an alarm.


class Watcher:
    def __init__(
        self,
        desk: Desk,
        authenticator: Authenticator,
        contact: Contact,
        further: FurtherProfiles,
        nursery: trio.Nursery,
    ) -> None:
        self.settings: WatchSettings | None = None
        self.further = further
        self.unavailable_since: float | None = None
        self.problem: str | None = None  # why the last check had no answer
        self.last_lock: dict[str, str] | None = None
        self.locks = 0  # of the watch's own, that did not fail
        self._desk, self._authenticator, self._contact, self._nursery = desk, authenticator, contact, nursery
        self._finished = 0  # checks that have also been acted on
        contact.listeners.append(self._hear)

    def reconfigure(self, settings: WatchSettings | None) -> None:
        self.settings = settings
        conduct = Conduct(settings.action != "observe", settings.when_unavailable) if settings else None
        self._desk.watch.set_conduct(conduct)

    def _hear(self, standing: m.Standing) -> None:
        self._desk.watch.adds_up = standing.provisions.adds_up

    async def run(self) -> None:
        while True:
            action = self._desk.watch.next_action()
            if not isinstance(action, Lock | Alarm):
                self._finished = self._desk.watch.checks
            match action:
                case Ask() | Probe():
                    answer = await self._ask(action)
                    self._desk.watch.answered(answer)
                case Lock(why):
                    await self.lock(why)
                case Alarm(why):
                    only = (
                        "it only observes" if self.settings and self.settings.action == "observe" else "it must allow"
                    )
                    log.warning("the watch did not recognise the typing; %s, so nothing is locked (%s)", only, why)
                    await self._raise_alarm(why, "none")
                case Propose(traits):
                    self._nursery.start_soon(self.further.propose, traits)
                case None:
                    await self._desk.changed.wait()

    def why_idle(self) -> str | None:
        """Why there is nothing to compare typing with."""
        if self.settings is None or self._desk.feed is None:
            return "the agent's config has no [watch]"
        try:
            current = self._desk.keyring.file.read().current
        except PpiaError:
            return None  # the check meets the same error, and `when_unavailable` decides
        if current is None:
            return "this device is not enrolled"
        if (feature := self._desk.feed.feature) not in current.profile.shape.features:
            return f"the policy that this device enrolled with has no feature '{feature}'"
        return None

    async def _check(self, question: Ask | Probe, credentials: Credentials) -> Answer:
        if isinstance(question, Probe):
            await self._contact.standing(credentials)
            return Answer.IN_GOOD_STANDING
        assert self._desk.feed
        authenticator, feature, profile = self._authenticator, self._desk.feed.feature, credentials.profile
        with deadline(authentication_seconds(profile.cost, _BASE_SECONDS), "the carrier's decision"):
            typed = {feature: strongest(question.traits, feature, profile.shape.features[feature])}
            values = (await authenticator.sample(credentials, {}, typed)).values
            values = await authenticator.admissible(credentials, values, Purpose.WATCH, typed)
            kind = question.adds_up, not question.adds_up, question.after_password
            begin = m.Begin(WATCH_AUDIENCE, secrets.token_urlsafe(16), *kind)
            answer = await authenticator.ask(credentials, values, begin, Caller())
        if isinstance(answer, m.Locked):
            raise PpiaError(f"the carrier allows no more checks for {describe_duration(answer.retry_after)}", "locked")
        if isinstance(answer, m.Reject):
            self._desk.watch.note_refusal(Purpose.WATCH, values)
        return Answer.ACCEPT if isinstance(answer, m.Accept) else Answer.REJECT

    async def _ask(self, question: Ask | Probe) -> Answer:
        if self.why_idle():
            return Answer.NOT_ENROLLED
        try:
            answer, problem = await self._desk.keyring.use(partial(self._check, question)), None
        except PpiaError as error:
            answer = _MEANINGS.get(error.code, Answer.NONE)
            problem = str(error) if answer in (Answer.NONE, Answer.BUDGET_SPENT) else None
        except Exception as error:
            log_bug(error)
            answer, problem = Answer.NONE, "internal error; see the agent's log"
        if problem and not self.problem:
            log.warning("the watch gets no answer: %s", problem)
        elif self.problem and not problem:
            log.info("the watch gets answers again")
        self.problem, self.unavailable_since = problem, (self.unavailable_since or time.time()) if problem else None
        self._desk.changed.ring()
        return answer

    async def _raise_alarm(self, why: Why, lock: str) -> None:
        if why in _DECIDED_BY:
            await self._contact.tell("alarm", decided_by=_DECIDED_BY[why], lock=lock)

    async def lock(self, why: Why | None) -> LockResult:
        """Without a reason, the person is only trying the lock."""
        desk, action = self._desk, self.settings and self.settings.action
        desk.watch.locking(why)
        desk.changed.ring()
        command = action if isinstance(action, tuple) else None
        result = await lock_screen(desk.person_uid, command, self._nursery, desk.password_given)
        reason = str(why or "the lock was tried")
        log.warning("%s; lock: %s (%s)", reason, result.outcome, result.detail)
        if result.outcome == "failed":
            desk.watch.lock_failed()
        self.last_lock = {"time": timestamp(time.time()), "why": reason, **result._asdict()}
        self.locks += why is not None and result.outcome != "failed"
        desk.changed.ring()
        if why:
            await self._raise_alarm(why, result.outcome)
        return result

    def report(self) -> dict[str, Any] | None:
        if self.settings is None or self._desk.feed is None:
            return None
        watch, state, problem = self._desk.watch, "watching", self.why_idle() or self._desk.feed.fault()
        if not problem and (cause := watch.window.unjudged):
            problem = f"the latest typing cannot be judged, as {CAUSES[cause]}"
        if watch.pause_left:
            state, problem = "paused", None
        elif problem:
            state = "idle"
        elif self.problem:
            state, problem = "unavailable", self.problem
        left, current = watch.lesson_blocks_left, self._desk.keyring.current
        provisions = self._contact.provisions
        return {
            "state": state,
            "problem": problem,
            "action": self.settings.action,
            "when_unavailable": self.settings.when_unavailable,
            "unavailable_since": self.unavailable_since and timestamp(self.unavailable_since),
            "paused_until": timestamp(time.time() + watch.pause_left) if watch.pause_left else None,
            "blocks": None if watch.restarting else len(watch.window.blocks()),
            "checks": self._finished,
            "unasked": watch.unasked,
            "rejects": watch.rejects,
            "last_lock": self.last_lock,
            "profiles": current and 1 + len(provisions.further if provisions else current.further),
            "further_profile": self.further.outcome if left is None else "learning",
            "keystrokes_left": None if left is None else left * BLOCK_KEYS,
        }

    def advice(self) -> list[str]:
        advice, left = [], self._desk.watch.lesson_blocks_left
        if self.last_lock and self.last_lock["outcome"] == "failed":
            advice.append(
                f"the last lock failed: {self.last_lock['detail']}; mend it, and run 'ppia status --try-lock'"
            )
        if left:
            advice.append(
                f"type on as usual; a further profile is made after about {left * BLOCK_KEYS} more keys of text"
            )
        elif left == 0 and self.further.problem:
            advice.append(f"the further profile is ready, and the agent keeps offering it: {self.further.problem}")
        elif self.further.outcome == "waiting":
            advice.append("a further profile waits for approval; ask the operator to run 'ppia-carrier approve'")
        elif self._desk.watch.is_overruling:
            advice.append("the carrier does not recognise this typing; if this is a new keyboard, run 'ppia learn'")
        return advice
