"""How the watch stands at one moment. This is all that the rest of the agent can see of it."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass

from ppia.decisions.judgement import Purpose
from ppia.rhythm.blocks import Block, Cause
from ppia.rhythm.model import Model
from ppia.watch.events import Outage, Reply
from ppia.watch.settings import Settings


class BlindSpot(enum.Enum):
    """Why a stranger would not be locked out now."""

    OBSERVING = enum.auto()
    PAUSED = enum.auto()
    UNJUDGED = enum.auto()
    ALLOWED_OFFLINE = enum.auto()
    NOTHING_TO_COMPARE = enum.auto()


@dataclass(frozen=True)
class Snapshot:
    settings: Settings
    enrolling: bool

    session: int  # It changes with each lock, suspend, switch and pause.
    pause_left: float
    awaits_restart: bool  # The reader must drop its unfinished block.
    takes_typing: bool
    is_forgotten: bool  # from a lock or a suspend until the screen opens or somebody types
    has_grace: bool  # whether the locker was seen to open without a password
    passwords: int  # how often the password has opened the screen

    blocks: list[Block]  # of the window
    fresh_blocks: list[Block]  # those that may vouch
    unjudged: Cause | None
    refused: Mapping[Purpose, object]

    can_compare: bool  # whether the baseline is of somebody known, or will be with the next block
    is_overruling: bool  # whether the carrier has lately refused the trusted person
    training_blocks_left: int | None  # None unless a further profile is wanted

    adds_up: bool
    last_reply: Reply | None
    outage: Outage | None
    checks: int  # that were skipped, or answered and acted on
    skipped: int
    rejects: int

    def evidence(self, model: Model) -> list[Block]:
        """The window, if it is full of fresh typing."""
        if len(self.fresh_blocks) < model.window_blocks:
            return []
        return self.fresh_blocks

    def already_refused(self, purpose: Purpose, sample: object) -> bool:
        """Typing that failed the watch would fail a verdict too. Typing that failed a verdict may pass the watch."""
        return sample in (self.refused.get(Purpose.WATCH), self.refused.get(purpose))

    def blind_spot(self, *, unreachable: bool = False) -> BlindSpot | None:
        """`unreachable` says that the carrier is known to be so, although no check has found that out yet."""
        if not self.settings.locks:
            return BlindSpot.OBSERVING
        if self.pause_left:
            return BlindSpot.PAUSED
        if self.unjudged:
            return BlindSpot.UNJUDGED
        offline = unreachable or self.last_reply is Reply.NONE
        if offline and self.settings.when_unavailable == "allow":
            return BlindSpot.ALLOWED_OFFLINE
        compares_offline = offline and self.settings.when_unavailable == "compare"
        compares_until_enrolled = self.last_reply is Reply.REVOKED and self.enrolling
        if (compares_offline or compares_until_enrolled) and not self.can_compare:
            return BlindSpot.NOTHING_TO_COMPARE
        return None
