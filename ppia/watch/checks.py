"""The queue of checks: which block the carrier is asked about next, and which it is spared.

Most blocks are *skippable*: as like the baseline as could be, while the carrier has been accepting that. A few of those
in a row are not asked about, which spares the carrier work, and shows it less of how much is typed.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

from ppia.rhythm.blocks import Block
from ppia.rhythm.model import Model
from ppia.watch.actions import AskCarrier, AskStanding, Question
from ppia.watch.events import Replied, Reply
from ppia.watch.reference import Embedding

_BACKOFF_BLOCKS = (0, 30, 300, 1000)  # after the first refusal that locks nothing, the second, and so on
_MOST_SKIPPED = 3  # in a row
# Checks wait their turn, so that none is lost. One that has waited this long gives way to newer ones.
_OLDEST_CHECK_SECONDS = 30.0
_MOST_WAITING = 1024


@dataclass(frozen=True)
class Check:
    """One block, and what the watch made of it when it came."""

    model: Model
    traits: list[str]
    embedding: Embedding
    window: list[Block]
    trusted: bool
    differs: bool  # from both the baseline and the trusted person
    known: bool
    needs_password: bool  # to learn who is here, if the carrier does not say
    skippable: bool
    session: int
    typed_at: float
    is_retry: bool = False


class RefusalBackoff:
    """Keeps a refusal that locks nothing from coming again and again, which would spend the day's budget.

    After each such refusal, more blocks go unscored, unless the references say that somebody else has come.
    """

    def __init__(self) -> None:
        self.refusals = 0
        self._blocks_left = 0
        self._typist = (False, False)  # whether the refused block was trusted, and whether it differed

    def note_refusal(self, check: Check) -> None:
        self._blocks_left = _BACKOFF_BLOCKS[min(self.refusals, len(_BACKOFF_BLOCKS) - 1)]
        self._typist = (check.trusted, check.differs)
        self.refusals += 1

    def withholds(self, check: Check) -> bool:
        """Count this block, and return whether it goes unscored."""
        if self._typist == (check.trusted, check.differs):
            self._blocks_left = max(0, self._blocks_left - 1)
        else:
            self.stop_waiting()
        return self._blocks_left > 0

    def stop_waiting(self) -> None:
        self._blocks_left = 0

    def reset(self) -> None:
        self.stop_waiting()
        self.refusals = 0


class CheckQueue:
    def __init__(self) -> None:
        self.adds_up = True  # whether the carrier judges each block, or else each full window
        self.after_password = False  # The password was given since the carrier last decided a check.
        self.backoff = RefusalBackoff()
        self.last_reply: Replied | None = None
        self.finished = 0
        self.skipped = 0
        self.rejects = 0
        self._waiting: deque[Check] = deque(maxlen=_MOST_WAITING)
        self._in_progress: list[Check] = []  # from the question until its reply has been acted on
        self._awaits_reply = False
        self._skips_left = 0

    @property
    def is_ready(self) -> bool:
        """Whether a check waits, and nothing is in its way."""
        return bool(self._waiting) and not self._in_progress

    def add(self, check: Check) -> None:
        self._waiting.append(check)

    def forget_typing(self) -> None:
        """A check that was asked keeps its place until the reply comes, and nothing else."""
        self._waiting.clear()
        self._in_progress = [replace(each, traits=[], embedding=(), window=[]) for each in self._in_progress]

    def allow_skips(self) -> None:
        if self.adds_up:
            self._skips_left = _MOST_SKIPPED

    def forbid_skips(self) -> None:
        self._skips_left = 0

    def next_question(self, now: float, is_current: Callable[[Check], bool]) -> Question | None:
        while self.is_ready:
            check = self._waiting.popleft()
            outdated = self._waiting and now - check.typed_at > _OLDEST_CHECK_SECONDS
            too_short = not self.adds_up and len(check.window) < check.model.window_blocks
            if outdated or too_short or not is_current(check):
                continue
            if check.skippable and self._skips_left:
                self._skips_left -= 1
                self.skipped += 1
                self.finished += 1
                continue
            return self._ask_about(check)
        return None

    def _ask_about(self, check: Check) -> Question:
        self._in_progress = [check]
        self._awaits_reply = True
        self.forbid_skips()
        if self.backoff.withholds(check):
            return AskStanding()
        traits = check.traits if self.adds_up else check.model.traits(check.window)
        return AskCarrier(traits, self.adds_up, self.after_password)

    def take_reply(self, replied: Replied) -> list[Check]:
        """Returns the checks that `last_reply` now applies to. Call `finish` when they have been acted on."""
        [check] = self._in_progress
        self._awaits_reply = False
        if replied.reply is Reply.NOT_ENROLLED:
            self._in_progress = []
            return []
        if replied.reply is Reply.OTHER_SAMPLE:
            self.adds_up = not self.adds_up
            if not check.is_retry:
                self._waiting.appendleft(replace(check, is_retry=True))
                self._in_progress = []
                return []
            replied = Replied(Reply.NONE)
        self.last_reply = replied
        if replied.reply in (Reply.REJECT, Reply.REVOKED):
            self.rejects += 1
        if replied.reply is Reply.NONE:  # Those that waited behind a carrier that hangs would only wait as long again.
            self._in_progress.extend(self._waiting)
            self._waiting.clear()
        return self._in_progress

    def finish(self) -> None:
        if self._awaits_reply:  # A lock that no check led to has ended.
            return
        self.finished += len(self._in_progress)
        self._in_progress = []
