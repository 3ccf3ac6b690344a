"""The agent's watch: when typing vouches for somebody, when to ask the carrier about it, and when to lock the screen.

The machine is told what happens, and is then asked what to do. It reads no clock, and waits for nothing.

    it is told                                        next_action() gives
    advance(now)       time has passed                Ask      check this sample, then call `answered`
    typed(block)       a block or a blank has come    Probe    only see how the device stands, then call `answered`
    moved()            a key or the pointer moved     Lock     call `locking`, and lock the screen
    went_quiet()       nobody has, for a while        Alarm    report typing that was not recognised, and not locked
    session_changed()  a lock, a suspend, a switch    Propose  offer a further profile, then call `proposed`
    screen_locked(), screen_opened(), logged_out()    None     nothing, until it is told more
    learn(), pause(seconds), resume()

A verdict and a lock ask different questions. A verdict asks whether this is the enrolled owner, and only the carrier
answers that. A lock asks whether this is who last gave the password, and the agent may answer that alone. For that it
compares each block with two references, of the kind in `recent.py`:

- *Recent* is whoever has been at the desk. It stands in for a carrier that gives no answer. It can lock, and it never
  vouches. It is of somebody *known* if they gave the password, or if the carrier went on accepting them.
- *Trusted* is whoever typed first after the password that opened one of the watch's own locks. A stranger stays locked
  out, so that is the owner, perhaps on a strange keyboard. For the rest of the day the carrier's refusals of this
  person lock nothing. `learn` makes their typing a further profile.

What an answer does, unless the watch only observes:

    accept                nothing
    reject                lock, unless it is the trusted person
    revoked               lock, unless the device is learning for a new enrolment; then as for no answer, by comparing
    the budget is spent   lock if the typing differs from both references, or if neither is of anybody known
    no answer             by `when_unavailable`: "compare" locks if it differs from both; "lock" always; "allow" never

A refusal that locks nothing would come again and again, and spend the day's budget. So after a few, the watch *holds*
its questions for longer each time, until the references say that somebody else has come.

Most blocks are *plain*: as like the recent typing as could be, and the carrier has been accepting that. A few of those
in a row are not asked about, which spares the carrier work, and tells it less about how much is typed.

A *sitting* lasts from one change of session to the next. An answer that comes in a later sitting than its question is
not about whoever is there now, and is not acted on.
"""

import enum
import math
from collections import deque
from collections.abc import Sequence
from typing import Literal, NamedTuple

from ppia.decisions.judgement import Purpose
from ppia.decisions.recent import REFERENCE_BLOCKS, Reference, Window
from ppia.rhythm.blocks import Blank, Block
from ppia.rhythm.model import Model

PASSWORD_SECONDS = 2.5  # A screen that opens sooner than this asked for no password.
TRUST_SECONDS = 16 * 3600
LESSON_SECONDS = 7 * 86400  # how long `learn` waits for enough typing
LESSON_BLOCKS = 10
_LESSON_START_SECONDS = 30 * 60  # and for its first block
_HOLDS = (0, 30, 300, 1000)  # in blocks, after the first refusal that locks nothing, the second, and so on
_ACCEPTS_TO_KNOW, _ACCEPTS_TO_FORGET_HOLDS = 4, 20
_PLAIN_SURPLUS = 8  # what a plain block, and the one before it, have to spare against the recent typing
_PLAIN_REFERENCE, _MOST_UNASKED = 30, 3  # in blocks
# Checks wait their turn, so that none is lost. One that has waited this long gives way to newer ones.
_OLDEST_CHECK_SECONDS = 30.0
_MOST_WAITING = 1024


class Conduct(NamedTuple):
    """What `[watch]` in the config asks for."""

    locks: bool = True  # or else it only observes
    when_unavailable: Literal["allow", "lock", "compare"] = "compare"


class Answer(enum.Enum):
    ACCEPT = enum.auto()
    REJECT = enum.auto()
    IN_GOOD_STANDING = enum.auto()  # to a probe
    OTHER_SAMPLE = enum.auto()  # The carrier wants a block where it was offered a window, or the other way round.
    REVOKED = enum.auto()
    BUDGET_SPENT = enum.auto()
    NONE = enum.auto()
    NOT_ENROLLED = enum.auto()


class Why(enum.StrEnum):
    """The reasons for a lock, as `ppia status` gives them."""

    NOT_RECOGNISED = "the typing was not recognised"
    DIFFERENT = "the typing changed, while the carrier gave no answer"
    NOBODY_KNOWN = "the carrier allows no more checks, and there was no earlier typing to compare with"
    NO_ANSWER = "the carrier gave no answer"
    REVOKED = "this device was revoked"


class BlindSpot(enum.Enum):
    """Why a stranger would not be locked out now."""

    OBSERVING = enum.auto()
    PAUSED = enum.auto()
    UNJUDGED = enum.auto()
    ALLOWED_OFFLINE = enum.auto()
    NOTHING_TO_COMPARE = enum.auto()


class Ask(NamedTuple):
    traits: list[str]
    adds_up: bool
    after_password: bool


class Probe(NamedTuple):
    pass


class Lock(NamedTuple):
    why: Why


class Alarm(NamedTuple):
    why: Why


class Propose(NamedTuple):
    traits: list[str]


Action = Ask | Probe | Lock | Alarm | Propose


class _Check(NamedTuple):
    """One block, and what the references made of it when it came."""

    model: Model
    traits: list[str]
    place: Sequence[float]
    window: list[Block]
    trusted: bool
    differs: bool  # from both references
    known: bool
    plain: bool
    sitting: int
    since: float
    asked_before: bool = False


class Watch:
    def __init__(self, conduct: Conduct | None = None) -> None:
        self._conduct = conduct  # Without one, typing serves only for verdicts.
        self.patience = math.inf  # This long without a sign of life is a break, even if the reader hangs.
        self.fresh = math.inf  # Older typing earns no verdict.
        self.adds_up = True  # whether the carrier judges each block, or else each full window
        self.enrolling = False
        self.window = Window()
        self.sitting = self.checks = self.rejects = self.unasked = 0
        self.restarting = False  # from `start_afresh` until the reader has dropped its unfinished block too
        self.last_answer: Answer | None = None
        self._now = self._heard_at = self._paused_until = 0.0
        self._model: Model | None = None
        self._previous: list[Block] = []
        self._plain_blocks = self._may_skip = self._accepts_that_differ = 0
        self._waiting: deque[_Check] = deque(maxlen=_MOST_WAITING)
        self._asked: _Check | None = None
        self._due: deque[Action] = deque()
        self._refused: dict[Purpose, object] = {}
        self._locked_at: float | None = None
        self._awaits_password = False  # since one of the watch's own locks
        self._after_password = False  # which the carrier has yet to be told
        self._newcomer = False  # The password was just given, so the next block is by whoever gave it.
        self._forget_people()

    def _forget_people(self) -> None:
        self._recent: Reference | None = None
        self._known = self._alarmed = False
        # The places of the blocks that the carrier has accepted in a row.
        self._accepted: deque[Sequence[float]] = deque(maxlen=_ACCEPTS_TO_FORGET_HOLDS)
        self._end_trust()
        self._end_holds()

    def _end_trust(self) -> None:
        self._trusted: Reference | None = None
        self._trusted_until = 0.0
        self._lesson: deque[Block] = deque(maxlen=REFERENCE_BLOCKS)
        self._wants_profile = self._proposing = False

    def _end_holds(self) -> None:
        self._holds = self._held_blocks = 0
        self._held_as = (False, False)

    def set_conduct(self, conduct: Conduct | None) -> None:
        if conduct != self._conduct:
            self._conduct = conduct
            self._end_holds()

    # What happens at the desk.

    def advance(self, now: float) -> None:
        self._now = now
        if now - self._heard_at > self.patience:
            self.went_quiet()
        nobody_came = self._trusted is None and now - self._heard_at > _LESSON_START_SECONDS
        if self._trusted_until and (now > self._trusted_until or nobody_came):
            self._end_trust()

    def moved(self) -> None:
        self._heard_at = self._now

    def went_quiet(self) -> None:
        """Whoever types next may be somebody else. No doubt is forgotten, so that pausing hides nobody."""
        self.window.clear()
        self._newcomer, self._may_skip = False, 0
        if self._trusted is None and not self._wants_profile:
            self._end_trust()

    def session_changed(self) -> None:
        self.window.clear()
        self._previous, self._may_skip = [], 0
        self.sitting += 1

    def screen_locked(self) -> None:
        self.session_changed()
        self._locked_at = self._now if self._locked_at is None else self._locked_at

    def screen_opened(self) -> None:
        if self._locked_at is not None:
            locked_for, self._locked_at = self._now - self._locked_at, None
            if locked_for >= PASSWORD_SECONDS:
                self.password_given()
            self._awaits_password = False

    def password_given(self) -> None:
        self.moved()
        self._newcomer = self._after_password = True
        if self._awaits_password:
            self._awaits_password, self._trusted_until = False, self._now + TRUST_SECONDS

    def logged_out(self) -> None:
        """Recent typing goes with the session. Logging in again takes the password."""
        self.session_changed()
        self._forget_people()
        self._locked_at, self._awaits_password = -math.inf, False

    def start_afresh(self) -> None:
        """Forget the typing so far. The caller must have the reader do the same, and then call `reader_restarted`."""
        self.session_changed()
        self.restarting = True

    def reader_restarted(self) -> None:
        self.restarting = False

    @property
    def listens(self) -> bool:
        """Whether a block that comes now is of any use. One that was on its way at a lock is not."""
        return not self.restarting and not self.pause_left

    def typed(self, block: Block | Blank, model: Model, *, across_a_pause: bool = False) -> None:
        """A block that began before a pause is judged, but is no evidence of who is here now."""
        if not self.listens:
            return
        self.moved()
        if not across_a_pause:
            self.window.add(block, self._now, model)
        if isinstance(block, Blank) or self._conduct is None:
            return
        if self._model and self._model.digest != model.digest:  # Places under two models cannot be compared.
            self._forget_people()
        self._model, self._previous = model, [*self._previous[-1:], block]
        traits, place = model.latest(self._previous), model.place(block)
        trusted, differs = self._is_trusted(block, traits, place, model), self._differs(traits, place, model)
        views = trusted, differs and not trusted, self._known or trusted, self._plain_blocks >= 2
        self._waiting.append(_Check(model, traits, place, self.window.blocks(), *views, self.sitting, self._now))

    def _is_trusted(self, block: Block, traits: list[str], place: Sequence[float], model: Model) -> bool:
        if not self._trusted_until:
            return False
        if self._trusted is None:
            self._trusted = Reference(model.alike_at_least, model.alike_doubt)
        self._trusted.hear(traits, place)
        if not self._trusted.differs:
            self._lesson.append(block)
            self._propose_when_ready()
        return not self._trusted.differs

    def _differs(self, traits: list[str], place: Sequence[float], model: Model) -> bool:
        if self._recent is None or (self._newcomer and self._recent.shortfall(traits) > 0):
            self._recent = Reference(model.alike_at_least, model.alike_doubt)
        if self._newcomer:
            self._newcomer, self._known, self._recent.doubt = False, True, 0
        surplus = -self._recent.hear(traits, place)
        # A short reference would soon be that of a similar stranger, and find his typing plain.
        is_plain = surplus >= _PLAIN_SURPLUS and not self._recent.doubt and len(self._recent) >= _PLAIN_REFERENCE
        self._plain_blocks = self._plain_blocks + 1 if is_plain else 0
        self._alarmed &= self._recent.doubt > 0
        return self._recent.differs

    # What the person asks for. The caller has checked their password.

    def learn(self) -> None:
        """Make a further profile of the trusted person's typing, or else of what is typed from now on."""
        if self._trusted is None or self._trusted.differs:
            self._end_trust()
            self.start_afresh()
            self.password_given()
        self._wants_profile, self._trusted_until = True, self._now + LESSON_SECONDS
        self._propose_when_ready()

    @property
    def lesson_blocks_left(self) -> int | None:
        return max(0, LESSON_BLOCKS - len(self._lesson)) if self._wants_profile else None

    def _propose_when_ready(self) -> None:
        if self.lesson_blocks_left == 0 and self._model and not self._proposing:
            self._proposing = True
            self._due.append(Propose(self._model.profile(self._lesson)))

    def proposed(self, *, stored: bool) -> None:
        """If the carrier did not store the profile, it is offered again after the next block."""
        self._proposing = False
        if stored and self._wants_profile:
            self._wants_profile, self._trusted_until = False, self._now + TRUST_SECONDS
            self.profiles_changed()

    def profiles_changed(self) -> None:
        """What the carrier refused before, it may now accept."""
        self._refused.clear()
        self._held_blocks = 0

    def enrolled(self) -> None:
        self._end_trust()
        self._end_holds()
        self._refused.clear()
        self._known, self.last_answer = self._recent is not None and not self._recent.differs, None

    def pause(self, seconds: float) -> None:
        self._paused_until = self._now + seconds
        self.session_changed()

    def resume(self) -> None:
        self._paused_until = 0.0
        self.went_quiet()
        self.start_afresh()

    @property
    def pause_left(self) -> float:
        return max(0.0, self._paused_until - self._now)

    # Asking the carrier, and acting on its answer.

    def next_action(self) -> Action | None:
        if self._due:
            return self._due.popleft()
        while self._waiting and self._asked is None:
            check = self._waiting.popleft()
            outdated = self._waiting and self._now - check.since > _OLDEST_CHECK_SECONDS
            too_short = not self.adds_up and len(check.window) < check.model.window_blocks
            if outdated or too_short or not self._matters(check):
                continue
            if check.plain and self._may_skip:
                self._may_skip, self.checks, self.unasked = self._may_skip - 1, self.checks + 1, self.unasked + 1
                continue
            self._asked, self._may_skip = check, 0
            self._held_blocks = max(0, self._held_blocks - 1) if self._held_as == (check.trusted, check.differs) else 0
            if self._held_blocks:
                return Probe()
            return Ask(
                check.traits if self.adds_up else check.model.traits(check.window), self.adds_up, self._after_password
            )
        return None

    def _matters(self, check: _Check) -> bool:
        return self._conduct is not None and check.sitting == self.sitting

    def answered(self, answer: Answer) -> None:
        check, self._asked = self._asked, None
        if check is None or answer is Answer.NOT_ENROLLED:
            return
        if answer is Answer.OTHER_SAMPLE:
            self.adds_up, answer = not self.adds_up, Answer.NONE
            if not check.asked_before:
                self._waiting.appendleft(check._replace(asked_before=True))
                return
        self.last_answer = answer
        self.rejects += answer in (Answer.REJECT, Answer.REVOKED)
        # Those that waited behind a carrier that hangs would only wait as long again.
        unanswered = [self._waiting.popleft() for _ in range(len(self._waiting))] if answer is Answer.NONE else []
        self.checks += 1 + len(unanswered)
        for each in (check, *unanswered):
            if self._conduct and self._matters(each) and (action := self._respond(answer, each, self._conduct)):
                self._due.append(action)
                return

    def _respond(self, answer: Answer, check: _Check, conduct: Conduct) -> Lock | Alarm | None:
        why, locks = None, conduct.locks
        if answer in (Answer.ACCEPT, Answer.REJECT):
            self._after_password = False
        if answer is Answer.ACCEPT:
            self._note_accept(check)
        elif answer is Answer.REJECT:
            self._note_reject(check, conduct)
            why = None if check.trusted else Why.NOT_RECOGNISED
        elif answer is Answer.REVOKED and not self.enrolling:
            why = Why.REVOKED
        elif answer is not Answer.IN_GOOD_STANDING:
            setting = conduct.when_unavailable if answer is Answer.NONE else "compare"
            if setting == "lock" and locks:
                why = Why.NO_ANSWER
            elif answer is Answer.BUDGET_SPENT and not check.known and locks:
                why = Why.NOBODY_KNOWN
            elif check.differs:
                locks &= setting == "compare"
                why, self._alarmed = Why.DIFFERENT if locks or not self._alarmed else None, True
        return None if why is None else Lock(why) if locks else Alarm(why)

    def _note_accept(self, check: _Check) -> None:
        self._accepted.append(check.place)
        self._accepts_that_differ = self._accepts_that_differ + 1 if check.differs else 0
        if len(self._accepted) == _ACCEPTS_TO_FORGET_HOLDS:
            self._end_holds()
        if len(self._accepted) >= _ACCEPTS_TO_KNOW and self._recent is not None:
            self._known, self._may_skip = True, _MOST_UNASKED * self.adds_up
            # The owner has moved to another of their keyboards. A stranger too is accepted while the doubt adds up.
            if self._accepts_that_differ >= _ACCEPTS_TO_KNOW and self._recent.differs:
                self._recent = Reference(check.model.alike_at_least, check.model.alike_doubt)
                for place in list(self._accepted)[-_ACCEPTS_TO_KNOW:]:
                    self._recent.add(place)

    def _note_reject(self, check: _Check, conduct: Conduct) -> None:
        self._accepted.clear()
        # If the refused typist is the recent one, that reference must not let him stay once the budget is spent.
        self._known &= check.trusted or (self._recent is not None and self._recent.doubt > 0)
        if check.trusted or (self.adds_up and not conduct.locks):
            self._held_blocks, self._held_as = _HOLDS[min(self._holds, len(_HOLDS) - 1)], (check.trusted, check.differs)
            self._holds += 1

    def locking(self, why: Why | None) -> None:
        """Call this first, so that nothing is accepted on this typing while the screen is being locked."""
        self.start_afresh()
        if why is None:  # The lock is only being tried.
            return
        self._accepted.clear()
        if why is not Why.DIFFERENT and not self._known:  # The recent typing may be that of the one who is locked out.
            self._recent = None
        if self._recent is not None:
            self._recent.doubt = 0
        if why in (Why.NOT_RECOGNISED, Why.DIFFERENT, Why.NOBODY_KNOWN):
            self._end_trust()
            self._end_holds()
            self._awaits_password = True
        # Some lockers never say that they were opened. Without this, the person would be locked at every block.
        self._newcomer = why is Why.NOBODY_KNOWN

    @property
    def is_overruling(self) -> bool:
        """Whether the carrier has lately refused the trusted person."""
        return self._trusted is not None and self._holds > 0

    def lock_failed(self) -> None:
        self._awaits_password = self._newcomer = False

    def blind_spot(self, *, unreachable: bool = False) -> BlindSpot | None:
        """`unreachable` says that the carrier is known to be so, although no check has found that out yet."""
        if self._conduct is None or not self._conduct.locks:
            return BlindSpot.OBSERVING
        if self.pause_left:
            return BlindSpot.PAUSED
        if self.window.unjudged:
            return BlindSpot.UNJUDGED
        offline, setting = unreachable or self.last_answer is Answer.NONE, self._conduct.when_unavailable
        if offline and setting == "allow":
            return BlindSpot.ALLOWED_OFFLINE
        compares = (offline and setting == "compare") or (self.last_answer is Answer.REVOKED and self.enrolling)
        return BlindSpot.NOTHING_TO_COMPARE if compares and not (self._known or self._newcomer) else None

    # Verdicts.

    def evidence(self, model: Model) -> list[Block]:
        """The window, if it is full of fresh typing."""
        blocks = self.fresh_blocks()
        return blocks if len(blocks) >= model.window_blocks else []

    def fresh_blocks(self) -> list[Block]:
        return [] if self.window.unjudged else self.window.blocks(since=self._now - self.fresh)

    def note_refusal(self, purpose: Purpose, sample: object) -> None:
        """To spare the owner's attempts, the carrier is not asked again about a sample that it has just refused."""
        self._refused[purpose] = sample
        self._may_skip = self._plain_blocks = 0  # The cause may be doubt, which only checks take away.

    def already_refused(self, purpose: Purpose, sample: object) -> bool:
        """Typing that failed the watch would fail a verdict too. Typing that failed a verdict may pass the watch."""
        return sample in (self._refused.get(Purpose.WATCH), self._refused.get(purpose))
