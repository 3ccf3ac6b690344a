"""How things stand: for `ppia status` with the next thing to do, for the carrier, and for desktop notices."""

import os
import socket
import time
from collections import deque
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import msgspec
import trio

from ppia.common.clock import describe_duration
from ppia.decisions.judgement import Purpose
from ppia.decisions.watch import Answer, BlindSpot
from ppia.device.connection import CONNECT_SECONDS
from ppia.device.credentials import Credentials
from ppia.errors import Denied, PpiaError, printable
from ppia.rhythm.blocks import CAUSES
from ppia.suites import backend_name
from ppia.wire import messages as m
from ppia_agent.authentication import Authenticator
from ppia_agent.evidence.feed import SourceHealth
from ppia_agent.evidence.keyboard import Desk
from ppia_agent.evidence.sampler import Sampler
from ppia_agent.keyring import RECOVERY_SECONDS, NotEnrolled
from ppia_agent.learner import Learner
from ppia_agent.requests import Caller
from ppia_agent.standing import Contact
from ppia_agent.watch.watcher import Watcher
from ppia_agent.web.listener import WebListener

CLOCK_ALLOWANCE = 60
LONG_OFFLINE_SECONDS = 15 * 60
_FOLLOW_SECONDS = 600.0
_BLIND_SPOTS = {
    BlindSpot.OBSERVING: "the watch only observes, and locks nobody out",
    BlindSpot.PAUSED: "the watch is paused",
    BlindSpot.ALLOWED_OFFLINE: 'the carrier gives no answer, and when_unavailable is "allow"',
    BlindSpot.NOTHING_TO_COMPARE: "the carrier gives no answer, and there is no known typing to compare with",
}


@cache
def _version() -> str:
    from importlib import metadata

    return metadata.version("ppia")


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
    for name in standing.provisions.unapproved:
        advice.append(
            "a further profile serves the watch, but earns no verdict until it is approved; "
            f"ask the operator to run 'ppia-carrier approve {standing.device} {name}'"
        )
    if abs(skew := time.time() - standing.time) > CLOCK_ALLOWANCE:
        way = "ahead of" if skew > 0 else "behind"
        advice.append(f"this clock is {describe_duration(abs(skew))} {way} the carrier's; set the wrong one")
    if standing.outdated:
        advice.append("the policy has changed since this device enrolled; ask for a new invitation and enrol again")
    return advice


def _learning_advice(learning: dict[str, Any] | None, command: str) -> list[str]:
    match learning:
        case {"reopening": True, "problem": problem}:
            return [f"learning was interrupted; {problem}"]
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
    return [f"mend the source of {source.feature}: {source.detail}" for source in sources if not source.ok]


@dataclass
class StatusReporter:
    desk: Desk
    contact: Contact
    sampler: Sampler
    authenticator: Authenticator
    learner: Learner
    watcher: Watcher
    web: WebListener
    serves_uid: int | None  # the person of a guarded agent
    loop_lags: deque[float] = field(default_factory=lambda: deque(maxlen=1000))
    is_stopping: bool = False

    def _fault(self) -> str | None:
        """What somebody must mend. It says nothing of what is done at the desk, so the carrier may hear it."""
        watcher, feed = self.watcher, self.desk.feed
        if feed and feed in self.sampler.feeds():
            if fault := feed.fault():
                return fault
            if self.desk.watch.window.unjudged == "machine-timing":
                return f"this keyboard cannot be judged, as {CAUSES['machine-timing']}"
        if watcher.last_lock and watcher.last_lock["outcome"] == "failed":
            return f"the last lock failed: {watcher.last_lock['detail']}"
        return None

    def _why_unprotected(self, state: str) -> str | None:
        watch = self.desk.watch
        if idle := self.watcher.why_idle():
            return "the agent is still learning your typing" if state == "learning" else idle
        spot = watch.blind_spot(unreachable=state in ("unavailable", "unknown-device"))
        if spot in (BlindSpot.OBSERVING, BlindSpot.PAUSED) or not (fault := self._fault()):
            if spot is BlindSpot.UNJUDGED:
                return f"the latest typing cannot be judged, as {CAUSES[watch.window.unjudged or 'not-text']}"
            return _BLIND_SPOTS[spot] if spot else None
        return fault

    def _summary(self, state: str, standing: m.Standing | None) -> tuple[bool, str]:
        """Whether a stranger's typing would lock this desk now, and one sentence that says so."""
        if why := self._why_unprotected(state):
            return False, f"This desk is not protected: {why}."
        watch, how = self.desk.watch, "the screen locks if somebody else types"
        is_spent = standing and standing.provisions.watch_locked_for
        if state == "revoked" and not watch.enrolling:
            how = "this device was revoked, so the screen locks whoever types"
        elif is_spent or watch.last_answer is Answer.BUDGET_SPENT or state == "revoked":
            how += ", by the agent's own comparison, as the carrier allows no checks now"
        elif self.watcher.problem or state in ("unavailable", "unknown-device"):
            compares = self.watcher.settings and self.watcher.settings.when_unavailable == "compare"
            how = f"{how}, by the agent's own comparison" if compares else "the screen locks whoever types"
            how += ", as the carrier gives no answer"
        if self.watcher.last_lock and self.watcher.last_lock["outcome"] == "requested":
            how += ", although no locker confirmed the last lock"
        return True, f"This desk is protected: {how}."

    def describe(self) -> m.DeskReport:
        """For the carrier. The progress is coarse, so that it does not time the typing."""
        settings, learning, fault = self.watcher.settings, self.learner.report(), self._fault()
        mode = "off" if not settings else "observing" if settings.action == "observe" else "locking"
        mode = "paused" if self.desk.watch.pause_left else mode
        protected = mode == "locking" and not self.watcher.why_idle() and not fault
        if learning and learning["state"] != "running":
            fault = fault or "learning came to nothing"
        return msgspec.convert(
            {
                "host": printable(socket.gethostname(), 150)[:200],
                "version": _version(),
                "guarded": self.serves_uid is not None,
                "watch": mode,
                "protected": protected,
                "learning": int(10 * learning["fraction"]) * 10
                if learning and learning["state"] == "running"
                else None,
                "trouble": fault and fault.encode("ascii", "replace").decode()[:200],
            },
            m.DeskReport,
        )

    def _view(self) -> dict[str, Any]:
        watcher, feed, learning = self.watcher, self.desk.feed, self.learner.report()
        watch, since, lock = watcher.report() or {}, watcher.unavailable_since, watcher.last_lock
        return {
            "learning": learning and learning["state"],
            "further_profile": watch.get("further_profile"),
            "locks": watcher.locks,
            "why_locked": lock and lock["why"],
            "screen_is_locked": bool(feed and feed.screen_is_locked),
            "paused": watch.get("state") == "paused",
            "long_offline": bool(since and time.time() - since >= LONG_OFFLINE_SECONDS),
            "when_unavailable": watch.get("when_unavailable"),
            "fault": self._fault(),
        }

    async def follow(self, seen: dict[str, Any] | None, caller: Caller) -> dict[str, Any]:
        """What `ppia notify` tells the person of, once it differs from what was `seen`. The carrier is not asked."""
        await caller.announce_deadline(_FOLLOW_SECONDS)
        with trio.move_on_after(_FOLLOW_SECONDS):
            while self._view() == seen and not self.is_stopping:
                await self.desk.changed.wait()
        return self._view()

    def stop_following(self) -> None:
        self.is_stopping = True
        self.desk.changed.ring()

    async def _evidence_advice(self, credentials: Credentials) -> list[str]:
        """Why `ppia auth` would be refused without an attempt. Faulty sources have their own advice."""
        if not (feeds := self.sampler.feeds(credentials.profile.shape.features)):
            return []
        values = (await self.authenticator.sample(credentials, {})).values
        for feed in feeds:
            if not values[feed.feature] and (refusal := feed.refusal(Purpose.VERDICT, values)):
                return [str(refusal)] if feed.health().ok else []
        if self.serves_uid is None:
            # A feature without a source is not lacking: the program that asks may send its values.
            values = {feed.feature: values[feed.feature] for feed in feeds}
        return await self.authenticator.advice(credentials, values)

    async def report(self, caller: Caller) -> dict[str, Any]:
        address, credentials, standing = self.desk.keyring.address, None, None

        async def ask(using: Credentials) -> m.Standing:
            nonlocal credentials
            credentials = using
            return await self.contact.standing(using)

        await caller.announce_deadline(3 * (RECOVERY_SECONDS + CONNECT_SECONDS))
        shortfall: list[str] = []
        try:
            standing = await self.desk.keyring.use(ask)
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
        protected, summary = self._summary(state, standing)
        return {
            "state": state,
            "protected": protected,
            "summary": summary,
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
