"""`ppia notify`: follow the agent, and hand what `notices.py` has to say to the desktop's notification service."""

import html
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
from jeepney import DBusAddress, DBusErrorResponse, new_method_call
from jeepney.io.blocking import open_dbus_connection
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
_BUS_ERRORS = DBusErrorResponse, OSError, KeyError, ValueError, RuntimeError  # KeyError: no bus is named


class _Desktop:
    """It keeps its connection, because a desktop may let only the sender of a notice take it back."""

    def __init__(self) -> None:
        self._bus: Any = None
        self._ids: dict[Notice, int] = {}

    def _call(self, method: str, *arguments: Any) -> Any:
        self._bus = self._bus or open_dbus_connection("SESSION")
        try:
            reply = self._bus.send_and_get_reply(new_method_call(_NOTIFICATIONS, method, *arguments), timeout=10)
        except _BUS_ERRORS:
            self._bus.close()
            self._bus = None
            raise
        return unwrap_msg(reply)

    def _show_now(self, notice: Notice) -> None:
        body = printable(notice.body)
        if "body-markup" in self._call("GetCapabilities")[0]:  # A fault may quote a path, which must stay text.
            body = html.escape(body, quote=False)
        fields: tuple[object, ...] = "ppia", 0, "input-keyboard", notice.title, body, [], {}, 0 if notice.stays else -1
        [self._ids[notice]] = self._call("Notify", "susssasa{sv}i", fields)

    def show(self, notice: Notice) -> None:
        give_up = time.monotonic() + _SHOW_SECONDS
        while True:
            try:
                return self._show_now(notice)
            except _BUS_ERRORS:
                if time.monotonic() > give_up:
                    return warn(f"the desktop has no notification service. {notice.title}: {notice.body}")
            time.sleep(1)

    def withdraw(self, notice: Notice) -> None:
        if notice in self._ids:
            with suppress(*_BUS_ERRORS):  # The person may have dismissed it.
                self._call("CloseNotification", "u", (self._ids.pop(notice),))


@click.command(epilog=example("ppia notify"))
@socket_option
def notify(socket_path: Path | None) -> None:
    """Show the agent's news as desktop notices, until stopped. The user unit ppia-notify runs this."""
    announcer = Announcer()
    desktop = _Desktop()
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
