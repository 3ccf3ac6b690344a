"""The watch's state machine: what each event does to its parts, and what each of the carrier's replies leads to.

    accept                nothing
    reject                lock, unless it is the trusted person
    revoked               lock, unless the device is learning for a new enrolment; then lock if the typing differs
    the budget is spent   lock if the typing differs from both references, or if neither is of anybody known
    no answer             by `when_unavailable`: "compare" locks if it differs from both; "lock" always; "allow" never

A lock, a suspend or a switch of user makes it forget all typing. It learns anew from whoever gives the password.

A watch that only observes raises an alarm where the typing is refused or differs, and locks nothing.
"""

import math
from typing import assert_never

from ppia.rhythm.blocks import Blank
from ppia.rhythm.model import Model
from ppia.watch import events
from ppia.watch.actions import (
    LockReason,
    LockScreen,
    ProposeProfile,
    RaiseAlarm,
    ReportOpened,
    ReportResumed,
    WatchAction,
)
from ppia.watch.baseline import Baseline
from ppia.watch.checks import Check, CheckQueue
from ppia.watch.events import Reply, WatchEvent
from ppia.watch.evidence import Evidence
from ppia.watch.session import Proof, Session
from ppia.watch.settings import Settings
from ppia.watch.snapshot import Snapshot
from ppia.watch.trust import Trust

_JUST_PAST = 0.001  # A timeout runs out only when its time is past, so each deadline is this many seconds later.
# The password settles the question behind these locks, so whoever gives it is trusted.
_LOCKS_ABOUT_THE_TYPIST = (LockReason.NOT_RECOGNISED, LockReason.DIFFERENT, LockReason.NOBODY_KNOWN)
_LOCKS_WITH_AN_ALARM = (LockReason.NOT_RECOGNISED, LockReason.DIFFERENT)


class Watch:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._now = 0.0
        self._model: Model | None = None  # of the latest block
        self._enrolling = False
        self.forgettings = 0  # how often all typing was forgotten. Whoever holds a copy must drop it when this rises.
        self._is_forgotten = False
        self._session = Session()
        self._evidence = Evidence()
        self._baseline = Baseline()
        self._trust = Trust()
        self._checks = CheckQueue()

    def handle(self, event: WatchEvent, now: float) -> list[WatchAction]:
        """Take one event, and return what to do about it, in order. `now` is in seconds, and never goes back."""
        self._now = now
        actions = [self._run_timeouts(), self._apply(event)]
        # A check waits for the next call, so that a caller who stores the profile at once has the block judged by it.
        if not isinstance(actions[-1], ProposeProfile):
            actions.append(self._checks.next_question(now, self._is_current))
        return [action for action in actions if action is not None]

    def deadline(self) -> float:
        """When to call `handle` with a `Tick`, if nothing else happens first. Infinity means never."""
        if self._checks.is_ready:
            return self._now
        session = self._session
        timeouts = [session.last_active + self._settings.idle_timeout, self._trust.expiry(session.last_active)]
        if session.paused_until is not None:
            timeouts.append(session.paused_until)
        return min((each + _JUST_PAST for each in timeouts if each >= self._now), default=math.inf)

    def snapshot(self) -> Snapshot:
        """How things stood after the latest event."""
        last = self._checks.last_reply
        return Snapshot(
            settings=self._settings,
            enrolling=self._enrolling,
            session=self._session.number,
            pause_left=self._session.pause_left(self._now),
            awaits_restart=self._session.awaits_restart,
            takes_typing=self._session.takes_typing,
            is_forgotten=self._is_forgotten,
            has_grace=self._session.has_grace,
            passwords=self._session.passwords,
            blocks=self._evidence.window.blocks(),
            fresh_blocks=self._evidence.fresh_blocks(since=self._now - self._settings.fresh_for),
            unjudged=self._evidence.window.unjudged,
            refused=dict(self._evidence.refused),
            can_compare=self._baseline.known or self._baseline.adopts_next_typist,
            is_overruling=self._trust.has_typist and self._checks.backoff.refusals > 0,
            training_blocks_left=self._trust.training_blocks_left,
            adds_up=self._checks.adds_up,
            last_reply=last.reply if last else None,
            outage=last.outage if last else None,
            checks=self._checks.finished,
            skipped=self._checks.skipped,
            rejects=self._checks.rejects,
        )

    def _run_timeouts(self) -> WatchAction | None:
        if self._now - self._session.last_active > self._settings.idle_timeout:
            self._note_break()
        self._trust.expire(self._now, self._session.last_active)
        if self._session.pause_left(self._now) <= 0:
            return self._resume()
        return None

    def _apply(self, event: WatchEvent) -> WatchAction | None:
        match event:
            case events.Tick():
                pass
            case events.Reconfigured(settings):
                self._reconfigure(settings)

            case events.Typed():
                return self._take_block(event)
            case events.Moved():
                self._session.last_active = self._now
            case events.WentIdle():
                self._note_break()
            case events.SessionChanged() | events.Suspended():
                self._forget_typing()
            case events.ScreenLocked():
                self._forget_typing()
                self._trust.note_lock()
                self._session.lock(self._now)
            case events.ScreenUnlocked(opening):
                if self._session.is_locked:
                    return self._note_opening(self._session.unlock(opening, self._now))
            case events.LockerExited():
                self._discard_typing()
                self._session.note_locker_exit(self._now)
            case events.LoggedOut():
                self._forget_typing()
                self._end_trust()
                self._session.log_out()
                self._trust.stop_awaiting_password()
            case events.TypingDiscarded():
                self._discard_typing()
            case events.ReaderRestarted(opening):
                self._session.awaits_restart = False
                if self._session.locker_exited:
                    return self._note_opening(self._session.judge_locker_exit(opening, self._now))
            case events.LockTried():
                self._forget_typing()
                self._session.has_grace = False
                self._session.request("trial", self._now)
            case events.LockFailed():
                self._note_failed_lock()
            case events.LockFinished():
                self._checks.finish()

            case events.LearnRequested():
                return self._learn()
            case events.PauseRequested(seconds):
                self._end_session()
                self._session.paused_until = self._now + seconds
            case events.ResumeRequested():
                return self._resume()

            case events.Replied():
                return self._take_reply(event)
            case events.TermsReceived(adds_up):
                self._checks.adds_up = adds_up
            case events.SampleRefused(purpose, sample):
                if not self._is_forgotten:  # The answer can come after a lock.
                    self._evidence.refused[purpose] = sample
                self._baseline.restart_skipping()  # The cause may be doubt at the carrier, which only checks take away.
            case events.ProposalFinished(stored):
                if self._trust.finish_proposal(self._now, stored=stored):
                    self._forget_refusals()
            case events.ProfilesChanged():
                self._forget_refusals()
            case events.Enrolling(active):
                self._enrolling = active
            case events.Enrolled():
                self._note_enrolment()
            case _:
                assert_never(event)
        return None

    # What is forgotten, and when.

    def _note_break(self) -> None:
        """Whoever types next may be somebody else. No doubt is forgotten, so that a break hides nobody."""
        self._evidence.window.clear()
        self._session.locker_exited = False
        self._baseline.note_break()
        self._trust.note_break()
        self._checks.forbid_skips()

    def _end_session(self) -> None:
        """Every lock, suspend, switch of user and pause comes through here."""
        self._session.number += 1
        self._evidence.discard()
        self._checks.forbid_skips()

    def _discard_typing(self) -> None:
        """End the session, and take no block until the reader has dropped its unfinished one too."""
        self._end_session()
        self._session.awaits_restart = True

    def _forget_typing(self) -> None:
        """The screen may be locked now, so nothing is kept that could earn a verdict."""
        self._end_session()
        self._evidence.forget()
        self._checks.forget_typing()
        self._trust.forget_typing(is_needed=not self._baseline.is_long_accepted)
        self._baseline.forget()
        self.forgettings += 1
        self._is_forgotten = True

    def _forget_people(self) -> None:
        self._baseline.forget()
        self._end_trust()

    def _end_trust(self) -> None:
        self._trust.end()
        self._checks.backoff.reset()

    def _forget_refusals(self) -> None:
        self._evidence.refused.clear()
        self._checks.backoff.stop_waiting()

    # At the desk.

    def _reconfigure(self, settings: Settings) -> None:
        if settings.mode != self._settings.mode or settings.when_unavailable != self._settings.when_unavailable:
            self._checks.backoff.reset()
        self._settings = settings

    def _note_opening(self, proof: Proof) -> LockScreen | ReportOpened | None:
        requested = self._session.requested
        self._session.requested = None
        if proof == "grace" and requested:
            self._session.has_grace = True
            if requested == "lock" and self._settings.locks:
                self._begin_lock(LockReason.NO_PASSWORD)
                return LockScreen(LockReason.NO_PASSWORD)
        self._is_forgotten = False
        alarmed_at = self._session.alarmed_at
        self._session.alarmed_at = None
        if proof != "password":
            self._note_no_password()
            return None
        self._note_password()
        if alarmed_at is None:
            return None
        return ReportOpened(self._now - alarmed_at)

    def _note_failed_lock(self) -> None:
        """The locker's word can come before or after the reader's, who knows better what opened the screen."""
        session = self._session
        if session.requested and not session.is_locked and not session.has_grace:
            session.requested = None
            session.alarmed_at = None
            self._note_no_password()

    def _note_no_password(self) -> None:
        self._trust.stop_awaiting_password()
        self._baseline.note_no_password()

    def _note_password(self) -> None:
        self._session.last_active = self._now
        self._session.passwords += 1
        self._baseline.note_password()
        self._trust.note_password(self._now)
        self._checks.after_password = True

    def _take_block(self, typed: events.Typed) -> ProposeProfile | None:
        if not self._session.takes_typing:
            return None
        block = typed.block
        model = typed.model
        self._session.last_active = self._now
        self._is_forgotten = False
        if not typed.across_a_pause:
            self._evidence.window.add(block, self._now, model)
        if isinstance(block, Blank) or self._settings.mode == "off":
            return None
        if self._model and self._model.digest != model.digest:  # Embeddings under two models cannot be compared.
            self._forget_people()
        self._model = model

        traits = self._evidence.traits_of(block, model)
        embedding = model.embed(block)
        self._trust.observe(block, traits, embedding, model)
        self._baseline.observe(traits, embedding, model, across_a_pause=typed.across_a_pause)
        trusted = self._is_trusted()
        check = Check(
            model=model,
            traits=traits,
            embedding=embedding,
            window=self._evidence.window.blocks(),
            trusted=trusted,
            differs=self._baseline.differs and not trusted,
            known=self._baseline.known or trusted,
            needs_password=self._baseline.needs_password,
            skippable=self._baseline.is_skippable,
            session=self._session.number,
            typed_at=self._now,
        )
        self._checks.add(check)
        return self._trust.propose_if_ready(model)

    def _is_trusted(self) -> bool:
        """If the carrier has only ever accepted the trusted person, its refusal and the least doubt here suffice."""
        carrier_knows_them = self._baseline.is_confirmed and not self._checks.backoff.refusals
        if carrier_knows_them and self._trust.has_doubt:
            return False
        return self._trust.matches

    def _learn(self) -> ProposeProfile | None:
        if not self._trust.matches:
            self._discard_typing()
            self._note_password()
        self._trust.start_training(self._now)
        if self._model is None:
            return None
        return self._trust.propose_if_ready(self._model)

    def _resume(self) -> ReportResumed | None:
        if self._session.paused_until is None:
            return None
        self._session.paused_until = None
        self._note_break()
        self._discard_typing()
        return ReportResumed()

    def _note_enrolment(self) -> None:
        self._end_trust()
        self._forget_refusals()
        self._baseline.note_enrolment()
        self._checks.last_reply = None

    # The carrier's replies.

    def _is_current(self, check: Check) -> bool:
        """Whether the check is about whoever is at the desk now."""
        return self._settings.mode != "off" and check.session == self._session.number

    def _take_reply(self, replied: events.Replied) -> LockScreen | RaiseAlarm | None:
        action = None
        for check in filter(self._is_current, self._checks.take_reply(replied)):
            assert self._checks.last_reply
            action = self._decide(self._checks.last_reply.reply, check)
            if action is not None:
                break
        if isinstance(action, LockScreen):
            self._begin_lock(action.reason)
        else:
            self._checks.finish()
        return action

    def _decide(self, reply: Reply, check: Check) -> LockScreen | RaiseAlarm | None:
        if reply is Reply.IN_GOOD_STANDING:
            return None
        if reply is Reply.ACCEPT:
            self._note_accept(check)
            return None
        if reply is Reply.REJECT:
            self._note_reject(check)
            if check.trusted:
                return None
            return self._lock_or_alarm(LockReason.NOT_RECOGNISED)
        if reply is Reply.REVOKED and not self._enrolling:
            return self._lock_or_alarm(LockReason.REVOKED)
        return self._decide_alone(reply, check)

    def _decide_alone(self, reply: Reply, check: Check) -> LockScreen | RaiseAlarm | None:
        """Decide a check that the carrier did not score."""
        locks = self._settings.locks
        fallback = self._settings.when_unavailable if reply is Reply.NONE else "compare"
        if locks and fallback == "lock":
            return LockScreen(LockReason.NO_ANSWER)
        if locks and reply is Reply.BUDGET_SPENT and not check.known:
            return LockScreen(LockReason.NOBODY_KNOWN)
        if locks and fallback == "compare" and check.needs_password:
            return LockScreen(LockReason.NOBODY_KNOWN)
        if not check.differs:
            return None
        is_first = self._baseline.note_difference()
        if locks and fallback == "compare":
            return LockScreen(LockReason.DIFFERENT)
        if is_first:
            return RaiseAlarm(LockReason.DIFFERENT)
        return None

    def _lock_or_alarm(self, reason: LockReason) -> LockScreen | RaiseAlarm:
        if self._settings.locks:
            return LockScreen(reason)
        return RaiseAlarm(reason)

    def _note_accept(self, check: Check) -> None:
        self._checks.after_password = False
        self._baseline.note_accept(check)
        if self._baseline.is_confirmed:
            self._checks.allow_skips()
        if self._baseline.is_long_accepted:
            self._checks.backoff.reset()

    def _note_reject(self, check: Check) -> None:
        self._checks.after_password = False
        self._baseline.note_reject(check)
        if check.trusted or (self._checks.adds_up and not self._settings.locks):
            self._checks.backoff.note_refusal(check)

    def _begin_lock(self, reason: LockReason) -> None:
        """Void the evidence at once, so that nothing is accepted on it while the screen is being locked."""
        self._forget_typing()
        self._session.awaits_restart = True
        self._session.request("lock", self._now)
        self._trust.note_lock()
        self._baseline.note_lock(reason)
        if reason in _LOCKS_WITH_AN_ALARM:
            self._session.alarmed_at = self._now
        if reason in _LOCKS_ABOUT_THE_TYPIST:
            self._end_trust()
            self._trust.await_password()
