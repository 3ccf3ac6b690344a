"""Everything that `Watch.handle` gives its caller to do."""

import enum
from dataclasses import dataclass


class LockReason(enum.StrEnum):
    """Why the screen is locked, in the words of `ppia status`."""

    NOT_RECOGNISED = "the typing was not recognised"
    DIFFERENT = "the typing changed, while the carrier gave no answer"
    NOBODY_KNOWN = "the carrier decides no checks, and there was no earlier typing to compare with"
    NO_ANSWER = "the carrier gave no answer"
    REVOKED = "this device was revoked"
    NO_PASSWORD = "the screen opened at a touch, without the password"


@dataclass(frozen=True)
class AskCarrier:
    """Have this sample checked, and then send `Replied`."""

    traits: list[str]
    adds_up: bool  # whether the sample is one block, or else a window
    after_password: bool


@dataclass(frozen=True)
class AskStanding:
    """Only see how the device stands, which spends no attempt, and then send `Replied`."""


@dataclass(frozen=True)
class LockScreen:
    """Lock the screen, and then send `LockFinished`. The evidence is void already, and no check starts meanwhile."""

    reason: LockReason


@dataclass(frozen=True)
class RaiseAlarm:
    """Report typing that was not recognised, and that the settings do not lock."""

    reason: LockReason


@dataclass(frozen=True)
class ProposeProfile:
    """Offer the carrier a further profile, and then send `ProposalFinished`."""

    traits: list[str]


@dataclass(frozen=True)
class ReportResumed:
    """Report that a pause is over."""


@dataclass(frozen=True)
class ReportOpened:
    """Report that the password has opened a lock which raised an alarm."""

    seconds: float  # since that lock


Question = AskCarrier | AskStanding
WatchAction = Question | LockScreen | RaiseAlarm | ProposeProfile | ReportResumed | ReportOpened
