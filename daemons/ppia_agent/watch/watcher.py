"""Doing what the watch's machine says: asking the carrier, locking the screen, and reporting how things stand."""

import secrets
import time
from typing import Any

import trio

from ppia.clock import describe_duration, timestamp
from ppia.decisions.judgement import WATCH_AUDIENCE, Purpose
from ppia.decisions.watch import Answer, Ask, Conduct, Lock, Warn
from ppia.device.connection import CONNECT_SECONDS
from ppia.device.credentials import Credentials
from ppia.errors import Denied, PpiaError
from ppia.service.logs import log, log_bug
from ppia.tasks import deadline
from ppia.wire import messages as m
from ppia.wire.budget import authentication_seconds
from ppia_agent.authentication import Authenticator
from ppia_agent.config import WatchSettings
from ppia_agent.evidence.keyboard import Desk
from ppia_agent.evidence.learning import strongest
from ppia_agent.evidence.sampler import PATIENCE
from ppia_agent.requests import Caller
from ppia_agent.watch.locking import LockResult, lock_screen

# Shorter than a request's deadline, because a stranger types on while the watch waits for a carrier that hangs.
_BASE_SECONDS = CONNECT_SECONDS + PATIENCE


class Watcher:
    def __init__(self, desk: Desk, authenticator: Authenticator, nursery: trio.Nursery) -> None:
        self._desk, self._authenticator, self._nursery = desk, authenticator, nursery
        self._settings: WatchSettings | None = None
        self._unavailable_since: float | None = None
        self._problem: str | None = None
        self._last_lock: dict[str, str] | None = None
        self._finished = 0  # checks that have also been acted on

    def reconfigure(self, settings: WatchSettings | None) -> None:
        self._settings = settings
        conduct = Conduct(settings.action != "observe", settings.when_unavailable) if settings else None
        self._desk.watch.conduct = conduct

    async def run(self) -> None:
        while True:
            action = self._desk.watch.next_action()
            if not isinstance(action, Lock | Warn):
                self._finished = self._desk.watch.checks
            match action:
                case Ask(traits):
                    answer = await self._ask(traits)
                    self._desk.watch.answered(answer)
                case Lock(why):
                    result = await self.lock(why)
                    self._desk.watch.lock_ended(failed=result.outcome == "failed")
                case Warn(text):
                    log.warning("%s", text)
                case None:
                    await self._desk.changed.wait()

    def _why_idle(self) -> str | None:
        """Why there is nothing to compare typing with."""
        try:
            current = self._desk.keyring.file.read().current
        except PpiaError:
            return None  # the check meets the same error, and `when_unavailable` decides
        if current is None:
            return "this device is not enrolled"
        if (feed := self._desk.feed) and feed.feature not in current.profile.shape.features:
            return f"the policy that this device enrolled with has no feature '{feed.feature}'"
        return None

    async def _check(self, credentials: Credentials, traits: list[str]) -> tuple[Answer, str | None]:
        assert self._desk.feed
        authenticator, feature, profile = self._authenticator, self._desk.feed.feature, credentials.profile
        with deadline(authentication_seconds(profile.cost, _BASE_SECONDS), "the carrier's decision"):
            typed = {feature: strongest(traits, feature, profile.shape.features[feature])}
            values = (await authenticator.sample(credentials, {}, typed)).values
            if self._desk.watch.already_refused(Purpose.WATCH, values):
                return Answer.REJECT, None
            await authenticator.require_enough(credentials, values, Purpose.WATCH)
            begin = m.Begin(WATCH_AUDIENCE, secrets.token_urlsafe(16))
            answer = await authenticator.ask(credentials, values, begin, Caller())
        if isinstance(answer, m.Locked):
            return Answer.LOCKED_OUT, f"the carrier allows no more checks for {describe_duration(answer.retry_after)}"
        if isinstance(answer, m.Reject):
            self._desk.watch.note_refusal(Purpose.WATCH, values)
        return Answer.ACCEPT if isinstance(answer, m.Accept) else Answer.REJECT, None

    async def _ask(self, traits: list[str]) -> Answer:
        if self._why_idle():
            return Answer.NOT_ENROLLED
        try:
            answer, problem = await self._desk.keyring.use(lambda credentials: self._check(credentials, traits))
        except Denied:  # the operator has revoked this device, so nobody at it is the owner
            answer, problem = Answer.REVOKED, None
        except PpiaError as error:
            answer, problem = Answer.NONE, str(error)
        except Exception as error:
            log_bug(error)
            answer, problem = Answer.NONE, "internal error; see the agent's log"
        if answer is Answer.LOCKED_OUT and self._desk.watch.last_was_reject:
            problem = None
        if problem and not self._problem:
            log.warning("the watch gets no answer: %s", problem)
        elif self._problem and not problem:
            log.info("the watch gets answers again")
        self._problem, self._unavailable_since = problem, (self._unavailable_since or time.time()) if problem else None
        return answer

    async def lock(self, why: str) -> LockResult:
        desk, action = self._desk, self._settings and self._settings.action
        desk.start_afresh()  # first, so that nothing is accepted on this typing while the screen is being locked
        command = action if isinstance(action, tuple) else None
        result = await lock_screen(desk.person_uid, command, self._nursery, desk.start_afresh)
        log.warning("%s; lock: %s (%s)", why, result.outcome, result.detail)
        self._last_lock = {"time": timestamp(time.time()), "why": why, **result._asdict()}
        return result

    def report(self) -> dict[str, Any] | None:
        if self._settings is None or self._desk.feed is None:
            return None
        watch, state, problem = self._desk.watch, "watching", self._why_idle() or self._desk.feed.fault()
        if problem:
            state = "idle"
        elif watch.rest_left:
            state = "resting"
        elif self._problem:
            state, problem = "unavailable", self._problem
        return {
            "state": state,
            "problem": problem,
            "action": self._settings.action,
            "when_unavailable": self._settings.when_unavailable,
            "unavailable_since": self._unavailable_since and timestamp(self._unavailable_since),
            "resting_until": timestamp(time.time() + watch.rest_left) if state == "resting" else None,
            "blocks": None if watch.restarting else len(watch.window),
            "checks": self._finished,
            "rejects": watch.rejects,
            "last_lock": self._last_lock,
        }

    def advice(self) -> list[str]:
        advice = []
        if self._settings and self._desk.watch.locks_repeat:
            advice.append(
                "the watch keeps failing to recognise this typing, so it backs off; if your keyboard or your hands "
                "have changed, ask for a new invitation and enrol again"
            )
        if self._last_lock and self._last_lock["outcome"] == "failed":
            advice.append(
                f"the last lock failed: {self._last_lock['detail']}; mend it, and run 'ppia status --try-lock'"
            )
        return advice
