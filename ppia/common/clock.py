"""Time as people and laptops see it."""

import time


def boot_seconds() -> float:
    """A clock that never jumps and, unlike trio's, keeps counting while the machine is suspended."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class SuspendDetector:
    """Only one of the two clocks runs during a suspend, so the gap between them grows with each."""

    def __init__(self) -> None:
        self._asleep = self._seconds_asleep()

    @staticmethod
    def _seconds_asleep() -> float:
        # Read in this order, a delay between the two readings can only make the result too small.
        return boot_seconds() - time.monotonic()

    def happened(self) -> bool:
        """Whether the machine was suspended since the last call."""
        before, self._asleep = self._asleep, max(self._asleep, self._seconds_asleep())
        return self._asleep - before > 0.5


def timestamp(seconds: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


def describe_duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return "1 second" if round(seconds) == 1 else f"{seconds:.0f} seconds"
