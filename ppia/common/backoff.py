"""Exponential backoff: how long to wait before trying again. It only counts, and the caller does the waiting."""

from dataclasses import dataclass

_MOST_DOUBLINGS = 64  # far past any longest delay, and far from a float's overflow


@dataclass
class Backoff:
    """Delays in seconds that begin at `first`, and double with each failure in a row, up to `longest`."""

    first: float
    longest: float
    failures: int = 0

    def next_delay(self) -> float:
        """Count a failure, and return the delay after it."""
        delay = self.first * 2.0 ** min(self.failures, _MOST_DOUBLINGS)
        self.failures += 1
        return min(delay, self.longest)

    def reset(self) -> None:
        """Call this after a success."""
        self.failures = 0
