"""Who is at the desk, according to systemd-logind, and asking it to lock a session.

The keyboard reader follows logind to learn whose typing it sees, and the watch calls it to lock the screen. Every call
here blocks, for a limited time.
"""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from jeepney import DBusAddress, DBusErrorResponse, HeaderFields, MatchRule, message_bus, new_method_call
from jeepney.io.blocking import open_dbus_connection
from jeepney.wrappers import unwrap_msg

from ppia.errors import Unavailable, os_reason

_NAME = "org.freedesktop.login1"
_MANAGER = "/org/freedesktop/login1"
_SESSION = f"{_NAME}.Session"
_BUS = "org.freedesktop.DBus"
_CALL_SECONDS = 5.0
# logind first asks polkit, which may have to start. If the caller has left by then, nothing is locked.
_LOCK_SECONDS = 20.0

# Stands among the paths that `Logind.changes` returns when the machine goes to sleep or wakes.
SLEEP = "sleep"


class LogindError(Unavailable):
    code = "logind"


class Session(NamedTuple):
    """A person's login on a seat. Greeters, remote logins and those that are over are not among them."""

    path: str
    uid: int
    seat: str
    active: bool
    locked: bool  # logind's LockedHint, which only some screen lockers set
    is_text: bool  # It began on a text console. A desktop that `startx` runs there may still count as one.


def has_open_console(sessions: list[Session]) -> bool:
    """Whether one of a person's sessions is a text console that stays open when the screen of another is locked."""
    return len(sessions) > 1 and any(each.is_text and not each.locked for each in sessions)


@contextmanager
def _explaining_errors() -> Iterator[None]:
    try:
        yield
    except DBusErrorResponse as error:
        raise LogindError(f"logind cannot be used: the system bus answered {error.name}") from None
    except TimeoutError:
        raise LogindError("logind gave no answer") from None
    except (OSError, ValueError, RuntimeError) as error:  # jeepney raises the last two for a bad address or login
        reason = os_reason(error) if isinstance(error, OSError) else str(error)
        raise LogindError(f"cannot reach logind on the system bus: {reason}") from None


class Logind:
    def __init__(self) -> None:
        with _explaining_errors():
            self._connection = open_dbus_connection("SYSTEM", enable_fds=True, auth_timeout=_CALL_SECONDS)
        self._signals: deque[Any] = deque()
        self._owner = ""
        self.is_going_to_sleep = False  # as of the latest `changes`
        self._inhibitor: Any = None

    def close(self) -> None:
        self.allow_sleep()
        self._connection.close()

    def fileno(self) -> int:
        descriptor: int = self._connection.sock.fileno()
        return descriptor

    def _send(self, message: Any, seconds: float | None = None) -> Any:
        return unwrap_msg(self._connection.send_and_get_reply(message, timeout=seconds or _CALL_SECONDS))

    def _call(self, path: str, interface: str, method: str, *texts: str, seconds: float | None = None) -> Any:
        address = DBusAddress(path, _NAME, interface)
        return self._send(new_method_call(address, method, "s" * len(texts), texts), seconds)

    def sessions(self) -> list[Session]:
        found = []
        with _explaining_errors():
            for _, uid, _, seat, path in self._call(_MANAGER, f"{_NAME}.Manager", "ListSessions")[0]:
                if not seat:
                    continue
                with suppress(DBusErrorResponse):  # the session ended just now
                    [properties] = self._call(path, f"{_BUS}.Properties", "GetAll", _SESSION)
                    value = {name: variant[1] for name, variant in properties.items()}
                    # After a logout, a program such as tmux keeps the session "closing", and even active.
                    if value.get("Class", "").startswith("user") and value.get("State") != "closing":
                        active = bool(value.get("Active"))
                        locked = bool(value.get("LockedHint"))
                        found.append(Session(path, uid, seat, active, locked, is_text=value.get("Type") == "tty"))
        return found

    def request_lock(self, session: Session) -> None:
        """logind only passes the request on. It succeeds even when no screen locker listens."""
        with _explaining_errors():
            self._call(session.path, _SESSION, "Lock", seconds=_LOCK_SECONDS)

    def delay_sleep(self) -> None:
        """Have logind wait for `allow_sleep` before each suspend, or for its InhibitDelayMaxSec."""
        if self._inhibitor is None:
            inhibitor = ("sleep", "ppia", "Forgetting the latest typing", "delay")
            with _explaining_errors():
                [self._inhibitor] = self._call(_MANAGER, f"{_NAME}.Manager", "Inhibit", *inhibitor)

    def allow_sleep(self) -> None:
        if self._inhibitor is not None:
            self._inhibitor.close()
            self._inhibitor = None

    def subscribe(self) -> None:
        """From now on the connection becomes readable when there are `changes`."""
        restarts = MatchRule(type="signal", sender=_BUS, member="NameOwnerChanged")
        restarts.add_arg_condition(0, _NAME)
        self._connection.filter(MatchRule(type="signal"), queue=self._signals)
        with _explaining_errors():
            for rule in (restarts, MatchRule(type="signal", sender=_NAME)):
                self._send(message_bus.AddMatch(rule))
            self.sessions()  # this starts logind if the bus has not done so yet
            [self._owner] = self._send(message_bus.GetNameOwner(_NAME))

    def changes(self) -> set[str]:
        """The paths of whatever was locked, unlocked, switched, added or removed since the last call. Never waits."""
        with _explaining_errors(), suppress(TimeoutError):
            while True:
                self._connection.recv_messages(timeout=0)
        changed = set()
        while self._signals:
            signal = self._signals.popleft()
            fields = signal.header.fields
            sender, member = fields.get(HeaderFields.sender), fields[HeaderFields.member]
            if sender == _BUS and member == "NameOwnerChanged":
                raise LogindError("logind stopped or restarted")
            # Any program may address a signal to us. A forged one could keep the window empty, and the watch blind.
            if sender != self._owner:
                continue
            if member == "PrepareForSleep":
                self.is_going_to_sleep = bool(signal.body[0])
                changed.add(SLEEP)
            elif member in ("Lock", "Unlock", "SessionNew", "SessionRemoved") or (
                member == "PropertiesChanged"
                and {*signal.body[1], *signal.body[2]} & {"Active", "ActiveSession", "LockedHint"}
            ):
                changed.add(fields[HeaderFields.path])
        return changed
