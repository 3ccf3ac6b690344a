"""How long a session may take, and how large its messages may be. Both grow with the policy.

Each side works them out for itself from the suites' estimates, so neither has to believe the other.
"""

from collections.abc import Mapping

from ppia.suites.interface import Cost, Suite

BASE_SECONDS = 30.0
# The estimates are for a server's idle core; a busy laptop on battery must still finish.
_SLOWEST_MACHINE = 20
_NAMES_AND_HEADERS_BYTES = 4096


def total_cost(suites: Mapping[str, Suite]) -> Cost:
    return Cost(*map(sum, zip(*(suite.cost for suite in suites.values()), strict=True)))


def authentication_seconds(cost: Cost, base: float = BASE_SECONDS) -> float:
    return base + _SLOWEST_MACHINE * (cost.device + cost.carrier)


def enrolment_seconds(cost: Cost, base: float = BASE_SECONDS) -> float:
    return 2 * base + _SLOWEST_MACHINE * (cost.set_up + cost.carrier)


def frame_limit(cost: Cost, profiles: int = 1) -> int:
    return profiles * cost.message_bytes + _NAMES_AND_HEADERS_BYTES
