"""The errors that reach a user.

Each has a stable code for programs, one line for people that names the cause and the cure, and an exit status: 1 for a
definite no, 2 for bad input, and 3 when there is no decision. None has status 0, so no error can pass for an accept.
"""


def printable(text: str, limit: int = 600) -> str:
    """`text` as one line of limited length, which is safe to show or log no matter who wrote it."""
    line = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text[:limit])
    return line + "..." if len(text) > limit else line


class PpiaError(Exception):
    """Base of all ppia errors. `code` is for programs, `str(error)` for people."""

    exit_status = 3
    code = "unavailable"

    def __init__(self, message: str, code: str | None = None) -> None:
        super().__init__(printable(message))
        if code is not None:
            self.code = code


class Denied(PpiaError):
    """A definite no that is not a score: a revoked device, or a verdict that does not verify.

    `stamp` is None unless the carrier signed the token for this very sign-in. Store it once your second factor passes.
    """

    exit_status = 1
    code = "denied"

    def __init__(self, message: str, code: str | None = None, stamp: str | None = None) -> None:
        super().__init__(message, code)
        self.stamp = stamp


class BadInput(PpiaError):
    """A file, argument or request is wrong; trying again unchanged will not help."""

    exit_status = 2
    code = "bad-input"


class Unavailable(PpiaError):
    """No decision could be had. Never treat this as an accept."""


class ProtocolError(Unavailable):
    """The peer sent something that the protocol forbids."""

    code = "malformed"


def missing_extra(purpose: str, extra: str) -> Unavailable:
    return Unavailable(
        f"{purpose} needs ppia's '{extra}' extra: in the ppia checkout, run pip install '.[{extra}]'", "missing-library"
    )


def os_reason(error: OSError) -> str:
    return error.strerror or str(error) or type(error).__name__


def first_cause(error: BaseException) -> BaseException:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error


def for_people(error: BaseException) -> PpiaError:
    """The error to report for whatever ended a command. An unexpected one's text is left out, as it may be secret."""
    match error := first_cause(error):
        case PpiaError():
            return error
        case KeyboardInterrupt():
            return Unavailable("interrupted", "interrupted")
        case UnicodeEncodeError() if error.encoding != "utf-8":
            lacking = ascii(error.object[error.start])
            return BadInput(f"a path or name has {lacking}, which this locale lacks; set LC_ALL=C.UTF-8")
        case MemoryError():
            return Unavailable("out of memory; give a smaller input, or allow more, as with 'ulimit -v'", "memory")
        case OSError():
            return Unavailable(f"{error.filename or 'system error'}: {os_reason(error)}")
    return Unavailable(f"internal error ({type(error).__name__}); set PPIA_DEBUG=1 for a traceback", "internal")
