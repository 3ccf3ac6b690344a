"""The agent's watch: when typing vouches for somebody, when to ask the carrier about it, and when to lock the screen.

The machine is told what happens, and is then asked what to do. It reads no clock, and waits for nothing.

    told                                                      next_action()
    advance(now)         time has passed                      Ask(traits)   check these, then call `answered`
    typed(block)         the reader has finished a block      Lock(why)     lock the screen, then call `lock_ended`
    moved()              a key or the pointer moved           Warn(text)    put this in the log
    paused()             nobody has moved for a while         None          nothing, until it is told more
    session_changed()    a lock, an unlock, a suspend or a switch

*The window* is the latest blocks, typed without a break. It is evidence about whoever is at the desk, so a pause, a
change of session and a lock all empty it, and until it is full again it gives no traits. Each full window is checked.

*A sitting* lasts from one change of session to the next. An answer that comes in a later sitting than its question is
not about whoever is there now, and is not acted on.

*Rests* keep an owner from being locked out again and again. A stranger is locked out once, and stays out. Only someone
with the password comes back to be locked again, so a second lock soon after the first means that the owner types
differently. The watch then rests, for longer each time, until the owner is recognised again or enrols anew.
"""

import enum
from collections import deque
from typing import NamedTuple

from ppia.clock import describe_duration
from ppia.decisions.judgement import Purpose
from ppia.rhythm.blocks import Block
from ppia.rhythm.model import Model

FIRST_REST_SECONDS = 15 * 60
LONGEST_REST_SECONDS = 8 * 3600
ACCEPTS_TO_FORGIVE = 6  # This many accepted windows in a row take one lock off the count.
SECONDS_TO_FORGET = 24 * 3600  # So that a stranger never meets a count of locks that is left from last week.
# Windows wait their turn, so that none is skipped. One that has waited this long gives way to newer ones.
_OLDEST_CHECK_SECONDS = 30.0
_MOST_WAITING = 1024


class Conduct(NamedTuple):
    """What `[watch]` in the config asks for."""

    locks: bool = True  # or else it only observes
    when_unavailable: str = "allow"


class Answer(enum.Enum):
    ACCEPT = enum.auto()
    REJECT = enum.auto()
    LOCKED_OUT = enum.auto()
    REVOKED = enum.auto()
    NONE = enum.auto()
    NOT_ENROLLED = enum.auto()


class Ask(NamedTuple):
    traits: list[str]


class Lock(NamedTuple):
    why: str


class Warn(NamedTuple):
    text: str


class _Check(NamedTuple):
    model: Model
    window: tuple[Block, ...]
    sitting: int
    since: float


class Watch:
    def __init__(self, conduct: Conduct | None = None, patience: float = float("inf")) -> None:
        self.conduct = conduct  # Without one, typing serves only for verdicts.
        self.patience = patience  # This long without a sign of life is a pause, even if the reader hangs.
        self.window: tuple[Block, ...] = ()
        self.sitting = self.checks = self.rejects = 0
        self.restarting = False  # from `start_afresh` until the reader has dropped its unfinished block too
        self._now = self._heard_at = 0.0
        self._waiting: deque[_Check] = deque(maxlen=_MOST_WAITING)
        self._asked: _Check | None = None
        self._due: deque[Lock | Warn] = deque()
        self.last_was_reject = self._locking_for_a_reject = False
        self._refused: dict[Purpose, object] = {}
        self._locks = self._accepts = 0
        self._locked_at = self._rest_until = 0.0
        self._rest_owed = False

    # What happens at the desk.

    def advance(self, now: float) -> None:
        self._now = now
        if now - self._heard_at > self.patience:
            self.paused()

    def moved(self) -> None:
        self._heard_at = self._now

    def typed(self, block: Block, model: Model) -> None:
        if self.restarting:  # It was on its way when the window was emptied.
            return
        self.moved()
        self.window = (*self.window, block)[-model.history_blocks :]
        if len(self.window) >= model.window_blocks:
            self._waiting.append(_Check(model, self.window, self.sitting, self._now))

    def paused(self) -> None:
        self.window = ()

    def session_changed(self) -> None:
        self.paused()
        self.sitting += 1

    def start_afresh(self) -> None:
        """Forget the typing so far. The caller must have the reader do the same, and then call `reader_restarted`."""
        self.session_changed()
        self.restarting = True

    def reader_restarted(self) -> None:
        self.restarting = False

    def enrolled(self) -> None:
        self._refused.clear()
        self._locks, self._accepts, self._rest_until = 0, 0, 0.0

    # Asking the carrier, and acting on its answer.

    def next_action(self) -> Ask | Lock | Warn | None:
        if self._due:
            return self._due.popleft()
        while self._waiting and self._asked is None:
            check = self._waiting.popleft()
            outdated = self._waiting and self._now - check.since > _OLDEST_CHECK_SECONDS
            if not outdated and self._matters(check):
                self._asked = check
                return Ask(check.model.traits(check.window))
        return None

    def _matters(self, check: _Check) -> bool:
        return self.conduct is not None and check.sitting == self.sitting and not self.rest_left

    def answered(self, answer: Answer) -> None:
        check, self._asked = self._asked, None
        if check is None or answer is Answer.NOT_ENROLLED:
            return
        # A lock-out says nothing of who types now. But right after a reject it counts as another, or a stranger could
        # switch the watch off by failing often enough.
        rejected = answer in (Answer.REJECT, Answer.REVOKED) or (answer is Answer.LOCKED_OUT and self.last_was_reject)
        self.checks += 1
        self.rejects += rejected
        if not self.conduct or not self._matters(check):
            return
        if answer is Answer.ACCEPT:
            self.last_was_reject, self._accepts = False, self._accepts + 1
            if self._accepts >= ACCEPTS_TO_FORGIVE:
                self._locks, self._accepts = max(0, self._locks - 1), 0
        elif rejected:
            self.last_was_reject = self.conduct.locks
            self._on_reject(self.conduct)
        elif self.conduct.when_unavailable == "lock" and self.conduct.locks:
            self._due.append(Lock("the carrier gave no answer"))

    def _on_reject(self, conduct: Conduct) -> None:
        if not conduct.locks:
            self._due.append(Warn("the watch did not recognise the typing; it only observes, so nothing is locked"))
        elif self._rest_owed and self.locks_repeat and self._now - self._locked_at <= SECONDS_TO_FORGET:
            # A rest begins only at a reject, so that an owner who is recognised again stays watched.
            seconds = min(FIRST_REST_SECONDS * 2 ** min(self._locks - 2, 16), LONGEST_REST_SECONDS)
            self._rest_owed, self._rest_until = False, self._now + seconds
            self._due.append(Warn(f"the watch rests for {describe_duration(seconds)} after repeated locks"))
        else:
            self._locking_for_a_reject = True
            self._due.append(Lock("the typing was not recognised"))

    def lock_ended(self, *, failed: bool) -> None:
        if self._locking_for_a_reject and not failed:
            earlier = self._locks if self._now - self._locked_at <= SECONDS_TO_FORGET else 0
            self._locks, self._accepts, self._locked_at = earlier + 1, 0, self._now
            self._rest_owed = self.locks_repeat
        self._locking_for_a_reject = False

    @property
    def locks_repeat(self) -> bool:
        return self._locks >= 2

    @property
    def rest_left(self) -> float:
        return max(0.0, self._rest_until - self._now) if self.conduct and self.conduct.locks else 0.0

    # Sparing the owner's attempts: the carrier is not asked again about a sample that it has just refused.

    def note_refusal(self, purpose: Purpose, sample: object) -> None:
        self._refused[purpose] = sample

    def already_refused(self, purpose: Purpose, sample: object) -> bool:
        """Typing that failed the watch would fail a verdict too. Typing that failed a verdict may pass the watch."""
        return sample in (self._refused.get(Purpose.WATCH), self._refused.get(purpose))
