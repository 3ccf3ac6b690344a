"""`ppia notify`: follow the agent, and hand what `notices.py` has to say to the desktop's notification service."""

import html
import threading
import time
from contextlib import suppress
from pathlib import Path
from queue import Queue
from typing import Any, NamedTuple

import click
from jeepney import DBusAddress, DBusErrorResponse, HeaderFields, MatchRule, message_bus, new_method_call
from jeepney.io.common import RouterClosed
from jeepney.io.threading import DBusRouter, open_dbus_connection
from jeepney.wrappers import unwrap_msg

from ppia.cli.common import socket_option
from ppia.cli.notices import AGENT_GONE, Announcer, Notice, Withdrawal
from ppia.client import Client
from ppia.common.backoff import Backoff
from ppia.common.clock import boot_seconds
from ppia.common.commands import example, warn
from ppia.errors import PpiaError, printable

_SERVICE = "org.freedesktop.Notifications"
_NOTIFICATIONS = DBusAddress("/org/freedesktop/Notifications", _SERVICE, _SERVICE)
_LONGEST_RETRY_SECONDS = 30.0
_SETTLING_SECONDS = 3.0  # A fault that is over by then, as at a restart, is not worth a notice.
_SHOW_SECONDS = 60.0  # Just after a login, the desktop may not be ready for notices yet.
_BUS_ERRORS = DBusErrorResponse, RouterClosed, OSError, KeyError, ValueError, RuntimeError  # KeyError: no bus is named
# From the Desktop Notifications Specification: two urgencies, and a reason why a notice was closed.
_NORMAL = 1
_CRITICAL = 2
_DISMISSED = 2


class _Shown(NamedTuple):
    """Each run of a notification service numbers its notices anew, so a number alone may be another program's."""

    service: str  # its unique name on the bus
    number: int


class Desktop:
    """It keeps its connection, because a desktop may let only the sender of a notice take it back."""

    def __init__(self) -> None:
        self._bus: Any = None
        self._standing: dict[Notice, _Shown | None] = {}  # those that stay, with None if nothing could show them
        self._signals: Queue[Any] = Queue()
        self._turn = threading.RLock()
        threading.Thread(target=self._follow_the_service, daemon=True).start()

    def _send(self, message: Any) -> Any:
        if self._bus is None:
            self._connect()
        try:
            reply = self._bus.send_and_get_reply(message, timeout=10)
        except _BUS_ERRORS:
            self.close()
            raise
        unwrap_msg(reply)  # This raises if the reply is an error.
        return reply

    def _connect(self) -> None:
        self._bus = DBusRouter(open_dbus_connection("SESSION"))
        self._bus.filter(MatchRule(type="signal"), queue=self._signals)
        restarts = MatchRule(type="signal", sender=message_bus.bus_name, member="NameOwnerChanged")
        restarts.add_arg_condition(0, _SERVICE)
        for rule in (restarts, MatchRule(type="signal", sender=_SERVICE, member="NotificationClosed")):
            self._send(message_bus.AddMatch(rule))

    def close(self) -> None:
        self._bus.close()
        self._bus.conn.close()
        self._bus = None

    def _follow_the_service(self) -> None:
        """A service that restarts has lost its notices. Those that the person had not dismissed are shown again."""
        while True:
            signal = self._signals.get()
            sender = signal.header.fields.get(HeaderFields.sender)
            with self._turn:
                for notice, shown in list(self._standing.items()):
                    match signal.header.fields[HeaderFields.member], signal.body:
                        case "NotificationClosed", (number, reason) if shown == (sender, number):
                            if reason == _DISMISSED:
                                del self._standing[notice]
                        case "NameOwnerChanged", (_, _, service) if service and sender == message_bus.bus_name:
                            if shown is None or shown.service != service:
                                self.show(notice)

    def _show_now(self, notice: Notice) -> _Shown:
        body = printable(notice.body)
        [capabilities] = self._send(new_method_call(_NOTIFICATIONS, "GetCapabilities")).body
        if "body-markup" in capabilities:  # A fault may quote a path, which must stay text.
            body = html.escape(body, quote=False)
        # GNOME ignores the timeout, and keeps only a critical notice on the screen.
        hints = {"urgency": ("y", _CRITICAL if notice.stays else _NORMAL)}
        timeout = 0 if notice.stays else -1
        fields: tuple[object, ...] = "ppia", 0, "input-keyboard", notice.title, body, [], hints, timeout
        reply = self._send(new_method_call(_NOTIFICATIONS, "Notify", "susssasa{sv}i", fields))
        return _Shown(reply.header.fields[HeaderFields.sender], reply.body[0])

    def _show_soon(self, notice: Notice) -> _Shown | None:
        give_up = time.monotonic() + _SHOW_SECONDS
        while time.monotonic() < give_up:
            with suppress(*_BUS_ERRORS):
                return self._show_now(notice)
            time.sleep(1)
        warn(f"the desktop has no notification service. {notice.title}: {notice.body}")
        return None

    def show(self, notice: Notice) -> None:
        with self._turn:
            shown = self._show_soon(notice)
            if notice.stays:
                self._standing[notice] = shown

    def withdraw(self, notice: Notice) -> None:
        with self._turn, suppress(*_BUS_ERRORS):  # The service that showed it may be gone.
            if shown := self._standing.pop(notice, None):
                service = DBusAddress(_NOTIFICATIONS.object_path, shown.service, _SERVICE)
                self._send(new_method_call(service, "CloseNotification", "u", (shown.number,)))


@click.command(epilog=example("ppia notify"))
@socket_option
def notify(socket_path: Path | None) -> None:
    """Show the agent's news as desktop notices, until stopped. The user unit ppia-notify runs this."""
    announcer = Announcer()
    desktop = Desktop()
    backoff = Backoff(first=0.5, longest=_LONGEST_RETRY_SECONDS)
    seen: dict[str, Any] | None = None
    while True:
        client = Client(socket_path)  # anew each time, since the guard's socket may have come or gone
        try:
            view = client.follow(seen)
            backoff.reset()
            if view["fault"] and view["fault"] != (seen or {}).get("fault"):
                time.sleep(_SETTLING_SECONDS)
                view = client.follow()
            seen = view
        except PpiaError:
            delay = backoff.next_delay()
            time.sleep(delay)
            # Somebody who never had an agent is told nothing.
            if not seen or delay < backoff.longest:
                continue
            view = seen = seen | {"fault": AGENT_GONE, "screen_is_locked": False}
        for news in announcer.notices(view, boot_seconds()):
            if isinstance(news, Withdrawal):
                desktop.withdraw(news.notice)
            else:
                desktop.show(news)
