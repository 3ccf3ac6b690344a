"""The state of the person's session: locked or open, paused or watched, busy or idle."""

import math
from typing import Literal

PASSWORD_SECONDS = 2.5  # A screen that opens by itself sooner than this asked for no password.
GRACE_SECONDS = 60.0  # Some lockers open at a touch for their first seconds. None is expected to for longer than this.

# What the reader saw just before a locked screen opened: a password being typed, a mere touch of a key or the pointer,
# or neither, as with a fingerprint.
Opening = Literal["password", "touch", "unseen"]
Proof = Literal["password", "grace", "none"]


def proof_of(opening: Opening, seconds_locked: float) -> Proof:
    """What whoever opened the screen has shown. A fingerprint counts as the password."""
    if opening == "touch" and seconds_locked < GRACE_SECONDS:
        return "grace"
    if opening == "password" or seconds_locked >= PASSWORD_SECONDS:
        return "password"
    return "none"


class Session:
    def __init__(self) -> None:
        # This rises with each lock, suspend, switch and pause. An answer that comes under a later number than its
        # question is not about whoever is there now.
        self.number = 0
        self.last_active = 0.0
        self.paused_until: float | None = None
        self.awaits_restart = False  # until the reader has dropped its unfinished block
        self.has_grace = False  # A lock that ppia asked for has opened at a touch.
        self.passwords = 0  # how often the password has opened the screen
        self.requested: Literal["lock", "trial"] | None = None  # what ppia has asked for, until the screen opens
        self.locker_exited = False  # until the reader has said what opened it
        self.alarmed_at: float | None = None  # of a lock that raised an alarm, until the screen opens
        self._requested_at = -math.inf
        self._locked_at: float | None = None

    @property
    def takes_typing(self) -> bool:
        """Whether a block that comes now is of any use. One that was on its way at a lock is not."""
        return not self.awaits_restart and self.paused_until is None

    @property
    def is_locked(self) -> bool:
        return self._locked_at is not None

    def pause_left(self, now: float) -> float:
        if self.paused_until is None:
            return 0.0
        return self.paused_until - now

    def lock(self, now: float) -> None:
        if self._locked_at is None:
            self._locked_at = now

    def log_out(self) -> None:
        """Logging in again takes the password, however soon it comes."""
        self._locked_at = -math.inf

    def request(self, kind: Literal["lock", "trial"], now: float) -> None:
        self.requested = kind
        self._requested_at = now

    def unlock(self, opening: Opening, now: float) -> Proof:
        assert self._locked_at is not None
        seconds = now - self._locked_at
        self._locked_at = None
        return proof_of(opening, seconds)

    def note_locker_exit(self, now: float) -> None:
        """A locker that also tells logind is judged by that. Its exit may come just after the next lock has begun."""
        self.locker_exited = not self.is_locked and now - self._requested_at >= PASSWORD_SECONDS
        self.last_active = now

    def judge_locker_exit(self, opening: Opening, now: float) -> Proof:
        self.locker_exited = False
        return proof_of(opening, now - self._requested_at)
