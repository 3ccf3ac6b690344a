"""Everything that `Watch.handle` takes."""

import enum
from dataclasses import dataclass

from ppia.decisions.judgement import Purpose
from ppia.rhythm.blocks import Blank, Block
from ppia.rhythm.model import Model
from ppia.watch.session import Opening
from ppia.watch.settings import Settings


@dataclass(frozen=True)
class Tick:
    """Time has passed, and nothing else has happened."""


@dataclass(frozen=True)
class Reconfigured:
    settings: Settings


# At the desk.


@dataclass(frozen=True)
class Typed:
    block: Block | Blank
    model: Model
    across_a_pause: bool = False  # Such a block is judged, but is no evidence of who is here now.


@dataclass(frozen=True)
class Moved:
    """A key or the pointer moved."""


@dataclass(frozen=True)
class WentIdle:
    """Nothing has moved for a while, or the reader was lost. Whoever types next may be somebody else."""


@dataclass(frozen=True)
class SessionChanged:
    """The reader saw a lock, a suspend or a switch of user, or it was lost and would not see one."""


@dataclass(frozen=True)
class Suspended:
    """The machine is about to sleep, or the agent's own clocks show that it has slept."""


@dataclass(frozen=True)
class ScreenLocked:
    pass


@dataclass(frozen=True)
class ScreenUnlocked:
    opening: Opening = "unseen"


@dataclass(frozen=True)
class LockerExited:
    """A locker that logind knows nothing of has ended. The next `ReaderRestarted` says what opened it."""


@dataclass(frozen=True)
class LoggedOut:
    pass


@dataclass(frozen=True)
class TypingDiscarded:
    """The typing so far must not count. No block does until `ReaderRestarted`."""


@dataclass(frozen=True)
class ReaderRestarted:
    """The reader has dropped its unfinished block."""

    opening: Opening = "unseen"  # if a locker has just ended


@dataclass(frozen=True)
class LockTried:
    """The person tries the lock, which they do after mending the locker."""


@dataclass(frozen=True)
class LockFailed:
    """The screen is open although a lock was asked for, by the watch or as a trial."""


@dataclass(frozen=True)
class LockFinished:
    """A `LockScreen` has been carried out, with whatever result."""


# The person's commands. The caller has checked their password.


@dataclass(frozen=True)
class LearnRequested:
    """Make a further profile of the trusted person's typing, or else of what is typed from now on."""


@dataclass(frozen=True)
class PauseRequested:
    seconds: float


@dataclass(frozen=True)
class ResumeRequested:
    pass


# From the carrier.


class Reply(enum.Enum):
    """What came of an `AskCarrier` or an `AskStanding`."""

    ACCEPT = enum.auto()
    REJECT = enum.auto()
    IN_GOOD_STANDING = enum.auto()
    OTHER_SAMPLE = enum.auto()  # The carrier wants a block where it was offered a window, or the other way round.
    REVOKED = enum.auto()
    BUDGET_SPENT = enum.auto()
    NONE = enum.auto()
    NOT_ENROLLED = enum.auto()


@dataclass(frozen=True)
class Outage:
    """Why the carrier decides no checks. The watch keeps this for `ppia status`, and does not act on it."""

    problem: str
    since: float  # on the wall clock


@dataclass(frozen=True)
class Replied:
    reply: Reply
    outage: Outage | None = None


@dataclass(frozen=True)
class TermsReceived:
    adds_up: bool  # whether the carrier judges each block, or else each full window


@dataclass(frozen=True)
class SampleRefused:
    purpose: Purpose
    sample: object


@dataclass(frozen=True)
class ProposalFinished:
    """A `ProposeProfile` has been carried out. A profile that was not stored is offered again after the next block."""

    stored: bool


@dataclass(frozen=True)
class ProfilesChanged:
    """What the carrier refused before, it may now accept."""


@dataclass(frozen=True)
class Enrolling:
    """A learning period for a new enrolment has begun or ended."""

    active: bool


@dataclass(frozen=True)
class Enrolled:
    pass


WatchEvent = (
    Tick
    | Reconfigured
    | Typed
    | Moved
    | WentIdle
    | SessionChanged
    | Suspended
    | ScreenLocked
    | ScreenUnlocked
    | LockerExited
    | LoggedOut
    | TypingDiscarded
    | ReaderRestarted
    | LockTried
    | LockFailed
    | LockFinished
    | LearnRequested
    | PauseRequested
    | ResumeRequested
    | Replied
    | TermsReceived
    | SampleRefused
    | ProposalFinished
    | ProfilesChanged
    | Enrolling
    | Enrolled
)
