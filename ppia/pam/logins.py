"""Login sessions, from systemd-logind through libsystemd."""

import ctypes
from typing import NamedTuple

from ppia.errors import Unavailable


class Login(NamedTuple):
    uid: int
    remote: bool
    at_the_seat: bool  # in the foreground of a screen and keyboard


def _checked(result: int) -> int:
    if result < 0:
        raise Unavailable(f"cannot read the login sessions (error {-result}); see loginctl, and try again", "logind")
    return result


def _login(library: ctypes.CDLL, session: bytes) -> Login:
    uid = ctypes.c_uint32()
    _checked(library.sd_session_get_uid(session, ctypes.byref(uid)))
    remote = _checked(library.sd_session_is_remote(session)) > 0
    # A session without a seat, such as cron's, always counts as active.
    seated = library.sd_session_get_seat(session, ctypes.byref(ctypes.c_char_p())) >= 0
    return Login(uid.value, remote, seated and _checked(library.sd_session_is_active(session)) > 0)


def current_logins() -> list[Login]:
    """The strings that libsystemd allocates are left to this short process's exit."""
    try:
        library = ctypes.CDLL("libsystemd.so.0")
    except OSError:
        raise Unavailable("libsystemd is needed to tell remote logins; install it", "missing-library") from None
    sessions = ctypes.POINTER(ctypes.c_char_p)()
    count = _checked(library.sd_get_sessions(ctypes.byref(sessions)))
    return [_login(library, sessions[index]) for index in range(count)]
