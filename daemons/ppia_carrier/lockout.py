"""Lock-outs that grow and expire."""

from typing import NamedTuple


class Strikes(NamedTuple):
    failures: int = 0  # since the last accept or lock-out
    lockouts: int = 0  # since the last accept
    locked_at: float = 0.0
    locked_seconds: float = 0.0

    def at(self, now: float) -> "Strikes":
        """If the clock was set back, count the lock-out from now: it must not last for the size of the jump."""
        return self._replace(locked_at=min(self.locked_at, now))

    def locked_for(self, now: float) -> float:
        return max(0.0, self.at(now).locked_at + self.locked_seconds - now)


class LockoutRule(NamedTuple):
    attempts: int  # 0 turns lock-outs off
    first: float
    longest: float

    def after_failure(self, strikes: Strikes, now: float) -> Strikes:
        if not self.attempts or strikes.failures + 1 < self.attempts:
            return Strikes(strikes.failures + 1, strikes.lockouts)
        seconds = min(self.first * 2 ** min(strikes.lockouts, 40), self.longest)
        return Strikes(0, strikes.lockouts + 1, now, seconds)
