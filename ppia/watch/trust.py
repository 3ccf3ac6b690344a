"""Who is trusted, and until when.

The trusted person is whoever typed first after the password that opened one of the watch's own locks. A stranger stays
locked out, so that is the owner, perhaps on a strange keyboard. For the rest of the day the carrier's refusals of this
person lock nothing. Their blocks fill a training buffer, of which `ppia learn` makes a further profile.

A lock takes the reference and the buffer away. The trust is then *dormant*, and the next password wakes it for whoever
types first.
"""

import math
from collections import deque
from dataclasses import dataclass, field

from ppia.rhythm.blocks import Block
from ppia.rhythm.model import Model
from ppia.watch.actions import ProposeProfile
from ppia.watch.reference import REFERENCE_BLOCKS, Embedding, Reference

TRUST_SECONDS = 16 * 3600
TRAINING_SECONDS = 7 * 86400  # how long `ppia learn` waits for enough typing
TRAINING_BLOCKS = 10
_TRUSTED_BLOCKS = 6  # The reference is only the first typing after the password, so that it cannot drift.
FIRST_BLOCK_SECONDS = 30 * 60  # how long a desk may stand idle before the trusted person's first block


@dataclass
class _Grant:
    """One period of trust. Nothing of it outlasts its end."""

    until: float
    reference: Reference | None = None  # from the first block on
    training: deque[Block] = field(default_factory=lambda: deque(maxlen=REFERENCE_BLOCKS))
    is_dormant: bool = False
    had_typist: bool = False
    wants_profile: bool = False
    is_proposing: bool = False


class Trust:
    def __init__(self) -> None:
        self._awaits_password = False  # since one of the watch's own locks
        self._grant: _Grant | None = None

    @property
    def has_typist(self) -> bool:
        """Whether somebody's typing is trusted."""
        return self._grant is not None and self._grant.reference is not None

    @property
    def matches(self) -> bool:
        """Whether the latest typing is the trusted person's."""
        if self._grant is None or self._grant.reference is None:
            return False
        return not self._grant.reference.differs

    @property
    def has_doubt(self) -> bool:
        """Whether the latest typing falls short of the trusted person's, however little."""
        return self._grant is not None and self._grant.reference is not None and self._grant.reference.doubt > 0

    # How trust begins and ends.

    def await_password(self) -> None:
        self._awaits_password = True

    def stop_awaiting_password(self) -> None:
        self._awaits_password = False

    def note_password(self, now: float) -> None:
        if self._awaits_password:
            self._awaits_password = False
            self._grant = _Grant(until=now + TRUST_SECONDS)
        elif self._grant:
            self._grant.is_dormant = False

    def end(self) -> None:
        self._grant = None

    def note_break(self) -> None:
        """If the password's giver left without typing, whoever comes next is not trusted in their place."""
        if self._grant is None or self.has_typist:
            return
        if self._grant.had_typist:
            self._grant.is_dormant = True
        else:
            self.end()

    def forget_typing(self, *, is_needed: bool) -> None:
        """Drop all that was typed. The trust itself outlasts this if it `is_needed`, or if a profile is wanted."""
        if self._grant is None or self._grant.reference is None:
            return
        self._grant.reference = None
        self._grant.training.clear()
        self._grant.is_dormant = True
        if not is_needed and not self._grant.wants_profile:
            self.end()

    def note_lock(self) -> None:
        """An earlier password does not speak for whoever opens this lock."""
        if self._grant:
            self._grant.is_dormant = True

    def expire(self, now: float, last_active: float) -> None:
        if now > self.expiry(last_active):
            self.end()

    def expiry(self, last_active: float) -> float:
        """The time after which `expire` ends the trust."""
        if self._grant is None:
            return math.inf
        if self.has_typist or self._grant.is_dormant:
            return self._grant.until
        return min(self._grant.until, last_active + FIRST_BLOCK_SECONDS)

    def observe(self, block: Block, traits: list[str], embedding: Embedding, model: Model) -> None:
        if self._grant is None or self._grant.is_dormant:
            return
        if self._grant.reference is None:
            self._grant.reference = Reference(model, fixed_at=_TRUSTED_BLOCKS)
            self._grant.had_typist = True
        self._grant.reference.observe(traits, embedding)
        if self.matches:
            self._grant.training.append(block)

    # A further profile.

    def start_training(self, now: float) -> None:
        """Train on the trusted person if they are the one who is typing, and otherwise on whoever types next."""
        if self._grant and self.matches:
            self._grant.until = now + TRAINING_SECONDS
        else:
            self._grant = _Grant(until=now + TRAINING_SECONDS)
        self._grant.wants_profile = True

    @property
    def training_blocks_left(self) -> int | None:
        """None unless a further profile is wanted, and typing would go into it."""
        if self._grant is None or self._grant.is_dormant or not self._grant.wants_profile:
            return None
        return max(0, TRAINING_BLOCKS - len(self._grant.training))

    def propose_if_ready(self, model: Model) -> ProposeProfile | None:
        if self._grant is None or self._grant.is_proposing or self.training_blocks_left != 0 or not self.matches:
            return None
        self._grant.is_proposing = True
        return ProposeProfile(model.profile(self._grant.training))

    def finish_proposal(self, now: float, *, stored: bool) -> bool:
        """Returns whether that completes the training."""
        if self._grant is None:
            return False
        self._grant.is_proposing = False
        if not stored or not self._grant.wants_profile:
            return False
        self._grant.wants_profile = False
        self._grant.until = now + TRUST_SECONDS
        return True
