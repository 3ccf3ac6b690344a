"""The `status` request: how things stand, and the next thing to do."""

import os
import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any

import msgspec

from ppia.clock import describe_duration
from ppia.decisions.judgement import Purpose
from ppia.device.authentication import ask_standing
from ppia.device.connection import CONNECT_SECONDS
from ppia.device.credentials import Credentials
from ppia.errors import Denied, PpiaError
from ppia.suites import backend_name
from ppia.wire import messages as m
from ppia_agent.authentication import Authenticator, explain_shortfall
from ppia_agent.evidence.feed import SourceHealth
from ppia_agent.evidence.sampler import Sampler
from ppia_agent.keyring import RECOVERY_SECONDS, Keyring, NotEnrolled
from ppia_agent.learner import Learner
from ppia_agent.requests import Caller
from ppia_agent.watch.watcher import Watcher
from ppia_agent.web.listener import WebListener

CLOCK_ALLOWANCE = 60


def _enrolment(credentials: Credentials | None, address: str | None) -> dict[str, Any]:
    return {
        "user": credentials and credentials.identity.user,
        "device": credentials and credentials.identity.device,
        "carrier": credentials and (address or credentials.identity.address),
        "suite": credentials and credentials.profile.shape.suite,
        "features": list(credentials.profile.shape.features) if credentials else [],
    }


def _standing_advice(standing: m.Standing) -> list[str]:
    advice = []
    if standing.locked_for:
        wait = describe_duration(standing.locked_for)
        advice.append(f"this device is locked out; wait {wait}, or ask the operator to unlock it")
    if abs(skew := time.time() - standing.time) > CLOCK_ALLOWANCE:
        way = "ahead of" if skew > 0 else "behind"
        advice.append(f"this clock is {describe_duration(abs(skew))} {way} the carrier's; set the wrong one")
    if standing.outdated:
        advice.append("the policy has changed since this device enrolled; ask for a new invitation and enrol again")
    return advice


def _learning_advice(learning: dict[str, Any] | None, command: str) -> list[str]:
    match learning:
        case {"state": "running", "keystrokes_left": keys, "seconds_left": left} if keys:
            and_time = f" and {describe_duration(left)}" if left else ""
            return [f"type on as usual; the device enrols itself after about {keys} more keys of text{and_time}"]
        case {"state": "running", "problem": None, "seconds_left": left}:
            return [f"keep using the device; it enrols itself in {describe_duration(left)}"]
        case {"state": "running", "problem": problem}:
            return [f"learning is complete, and the agent keeps trying to enrol: {problem}"]
        case {"problem": problem}:
            return [f"learning came to nothing: {problem}; run '{command}' again with an unused invitation"]
    return []


def _source_advice(sources: list[SourceHealth]) -> list[str]:
    advice = [f"mend the source of {source.feature}: {source.detail}" for source in sources if not source.ok]
    return advice + [warning for source in sources if (warning := source.detail.partition("; warning: ")[2])]


@dataclass
class StatusReporter:
    keyring: Keyring
    sampler: Sampler
    authenticator: Authenticator
    learner: Learner
    watcher: Watcher
    web: WebListener
    serves_uid: int | None  # the person of a guarded agent
    loop_lags: deque[float] = field(default_factory=lambda: deque(maxlen=1000))

    async def _evidence_advice(self, credentials: Credentials) -> list[str]:
        """Why `ppia auth` would be refused without an attempt. Faulty sources have their own advice."""
        if not (feeds := self.sampler.feeds(credentials.profile.shape.features)):
            return []
        values = (await self.authenticator.sample(credentials, {})).values
        for feed in feeds:
            if not values[feed.feature] and (objection := feed.objection(Purpose.VERDICT, values)):
                return [str(objection)] if feed.health().ok else []
        if self.serves_uid is None:
            # A feature without a source is not lacking: the program that asks may send its values.
            values = {feed.feature: values[feed.feature] for feed in feeds}
        if lacking := await self.authenticator.hopeless_features(credentials, values, Purpose.VERDICT):
            shortfall = explain_shortfall(lacking, values)
            return [f"{shortfall}; use the device as usual until they have more, or enrol again"]
        return []

    async def report(self, caller: Caller) -> dict[str, Any]:
        address, credentials = self.keyring.address, None

        async def ask(using: Credentials) -> m.Standing:
            nonlocal credentials
            credentials = using
            return await ask_standing(using, address)

        await caller.announce_deadline(3 * (RECOVERY_SECONDS + CONNECT_SECONDS))
        shortfall: list[str] = []
        try:
            standing = await self.keyring.use(ask)
            state, advice = "locked" if standing.locked_for else "ready", _standing_advice(standing)
            assert credentials
            shortfall = await self._evidence_advice(credentials)
        except PpiaError as error:
            state, advice = error.code if isinstance(error, Denied | NotEnrolled) else "unavailable", [str(error)]
        learning, sources = self.learner.report(), self.sampler.health()
        if learning and state == NotEnrolled.code:
            state, advice = "learning" if learning["state"] == "running" else state, []
        command = "ppia enroll" if self.learner.model else "ppia enroll --learn"
        advice = _learning_advice(learning, command) + advice + self.watcher.advice()
        advice += _source_advice(sources) + shortfall
        if (web := self.web.report()) and web["problem"]:
            advice.append(web["problem"])
        if self.serves_uid == os.geteuid():
            advice.append(
                "this agent runs as the person whom it serves, who can stop it; give it an account of its own"
            )
        lags = sorted(self.loop_lags)
        return {
            "state": state,
            **_enrolment(credentials, address),
            "sources": msgspec.to_builtins(sources),
            "learning": learning,
            "guarded": self.serves_uid is not None,
            "web": web,
            "watch": self.watcher.report(),
            "next": advice or ["run 'ppia auth'"],
            "backend": backend_name(),
            "pid": os.getpid(),
            "loop_lag_p99": lags[len(lags) * 99 // 100] if lags else 0.0,
        }
