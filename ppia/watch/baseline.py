"""The baseline is whoever has been at the desk. It stands in for a carrier that gives no answer.

It can lock, and it never vouches. It is of somebody *known* if they gave the password, or if the carrier went on
accepting them. A lock takes it away, and it is learnt anew from the first typing after the password.
"""

from collections import deque

from ppia.rhythm.model import Model
from ppia.watch.actions import LockReason
from ppia.watch.checks import Check
from ppia.watch.reference import Embedding, Reference

_ACCEPTS_TO_KNOW = 4
_LONG_RUN_OF_ACCEPTS = 20
_SKIPPABLE_SURPLUS = 8  # what a skippable block, and the one before it, have to spare against the baseline
_SKIPPABLE_REFERENCE_BLOCKS = 30  # A shorter reference would soon be that of a similar stranger.


class Baseline:
    def __init__(self) -> None:
        self.known = False
        self.adopts_next_typist = False  # The password was just given, so the next block is by whoever gave it.
        self.needs_password = False  # Somebody known was forgotten, and nothing speaks for the next typist.
        self._lost_somebody = False  # until the next block
        self._reference: Reference | None = None
        self._accepted: deque[Check] = deque(maxlen=_LONG_RUN_OF_ACCEPTS)  # in a row
        self._close_matches = 0  # in a row
        self._alarmed = False  # since the doubt was last zero

    @property
    def differs(self) -> bool:
        return self._reference is not None and self._reference.differs

    @property
    def is_skippable(self) -> bool:
        """Whether the latest typing is as like the baseline as could be."""
        return self._close_matches >= 2

    @property
    def is_confirmed(self) -> bool:
        """Whether the carrier has just accepted this typist several times in a row."""
        return len(self._accepted) >= _ACCEPTS_TO_KNOW and self._reference is not None

    @property
    def is_long_accepted(self) -> bool:
        return len(self._accepted) == _LONG_RUN_OF_ACCEPTS

    def note_password(self) -> None:
        self.adopts_next_typist = True
        self.needs_password = False

    def note_no_password(self) -> None:
        """The screen is open, and the next typist need not be anybody who gave the password."""
        self.adopts_next_typist = False
        self.needs_password |= self._lost_somebody

    def note_break(self) -> None:
        if self.adopts_next_typist:
            self.note_no_password()

    def observe(self, traits: list[str], embedding: Embedding, model: Model, *, across_a_pause: bool) -> None:
        if across_a_pause and self._lost_somebody:  # The block was begun before the break, so it is some guide.
            self.needs_password = False
        self._lost_somebody = False
        if self._reference is None:
            self._reference = Reference(model)
        if self.adopts_next_typist:
            if self._reference.shortfall(traits) > 0:
                self._reference = Reference(model)
            self._reference.doubt = 0
            self.known = True
            self.adopts_next_typist = False
        reference = self._reference
        surplus = -reference.observe(traits, embedding)
        if surplus >= _SKIPPABLE_SURPLUS and not reference.doubt and len(reference) >= _SKIPPABLE_REFERENCE_BLOCKS:
            self._close_matches += 1
        else:
            self._close_matches = 0
        if not reference.doubt:
            self._alarmed = False

    def restart_skipping(self) -> None:
        self._close_matches = 0

    def note_difference(self) -> bool:
        """Record that a check was acted on because it differs. Returns whether it is the first of this typist's."""
        is_first = not self._alarmed
        self._alarmed = True
        return is_first

    def note_accept(self, check: Check) -> None:
        self._accepted.append(check)
        if not self.is_confirmed:
            return
        self.known = True
        self.needs_password = False
        # The owner has moved to another of their keyboards. A stranger too is accepted while the doubt adds up.
        latest = list(self._accepted)[-_ACCEPTS_TO_KNOW:]
        if self.differs and all(each.differs for each in latest):
            self._reference = Reference(check.model)
            for each in latest:
                self._reference.add(each.embedding)

    def note_reject(self, check: Check) -> None:
        self._accepted.clear()
        # If the refused typist is the baseline's, it must not let him stay once the budget is spent.
        is_somebody_else = self._reference is not None and self._reference.doubt > 0
        if not check.trusted and not is_somebody_else:
            self.known = False

    def note_lock(self, reason: LockReason) -> None:
        self._lost_somebody |= self.needs_password or reason is LockReason.DIFFERENT
        self.needs_password = False
        # Some lockers never say that they were opened. Without this, the person would be locked at every block.
        self.adopts_next_typist = reason is LockReason.NOBODY_KNOWN

    def note_enrolment(self) -> None:
        """Whoever has just enrolled is the owner."""
        self.needs_password = False
        self.known = self._reference is not None and not self._reference.differs

    def forget(self) -> None:
        self._lost_somebody |= self.known
        self._reference = None
        self.known = False
        self._accepted.clear()
