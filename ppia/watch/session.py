"""The state of the person's session: locked or open, paused or watched, busy or idle."""

import math

PASSWORD_SECONDS = 2.5  # A screen that opens sooner than this asked for no password.


class Session:
    def __init__(self) -> None:
        # This rises with each lock, suspend, switch and pause. An answer that comes under a later number than its
        # question is not about whoever is there now.
        self.number = 0
        self.last_active = 0.0
        self.paused_until: float | None = None
        self.awaits_restart = False  # until the reader has dropped its unfinished block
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

    def unlock(self, now: float) -> bool:
        """Returns whether the screen was locked for long enough to have asked for the password."""
        took_password = self._locked_at is not None and now - self._locked_at >= PASSWORD_SECONDS
        self._locked_at = None
        return took_password
