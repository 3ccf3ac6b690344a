"""`ppia notify`: follow the agent, and hand what `ppia.notices` has to say to the desktop's notification service."""

import html
import time
from pathlib import Path
from typing import Any

import click
from jeepney import DBusAddress, DBusErrorResponse, new_method_call
from jeepney.io.blocking import open_dbus_connection
from jeepney.wrappers import unwrap_msg

from ppia.cli.common import socket_option
from ppia.client import Client
from ppia.clock import boot_seconds
from ppia.commands import example, warn
from ppia.errors import PpiaError, printable
from ppia.notices import AGENT_GONE, Announcer, Notice

_SERVICE = "org.freedesktop.Notifications"
_NOTIFICATIONS = DBusAddress("/org/freedesktop/Notifications", _SERVICE, _SERVICE)
_LONGEST_RETRY_SECONDS = 30.0
_SETTLING_SECONDS = 3.0  # A fault that is over by then, as at a restart, is not worth a notice.
_SHOW_SECONDS = 60.0  # Just after a login, the desktop may not be ready for notices yet.


def _show(notice: Notice) -> None:
    with open_dbus_connection("SESSION") as bus:

        def call(method: str, *arguments: Any) -> Any:
            return unwrap_msg(bus.send_and_get_reply(new_method_call(_NOTIFICATIONS, method, *arguments), timeout=10))

        body = printable(notice.body)
        if "body-markup" in call("GetCapabilities")[0]:  # A fault may quote a path, which must stay text.
            body = html.escape(body, quote=False)
        call(
            "Notify",
            "susssasa{sv}i",
            ("ppia", 0, "input-keyboard", notice.title, body, [], {}, 0 if notice.stays else -1),
        )


def _show_when_possible(notice: Notice) -> None:
    give_up = time.monotonic() + _SHOW_SECONDS
    while True:
        try:
            return _show(notice)
        except (DBusErrorResponse, OSError, KeyError, ValueError, RuntimeError):  # KeyError: no bus is named
            if time.monotonic() > give_up:
                return warn(f"the desktop has no notification service. {notice.title}: {notice.body}")
        time.sleep(1)


@click.command(epilog=example("ppia notify"))
@socket_option
def notify(socket_path: Path | None) -> None:
    """Show the agent's news as desktop notices, until stopped. The user unit ppia-notify runs this."""
    announcer, retry = Announcer(), 0.25
    seen: dict[str, Any] | None = None
    while True:
        client = Client(socket_path)  # anew each time, since the guard's socket may have come or gone
        try:
            view, retry = client.follow(seen), 0.25
            if view["fault"] and view["fault"] != (seen or {}).get("fault"):
                time.sleep(_SETTLING_SECONDS)
                view = client.follow()
            seen = view
        except PpiaError:
            time.sleep(retry := min(2 * retry, _LONGEST_RETRY_SECONDS))
            # Somebody who never had an agent is told nothing.
            if not seen or retry < _LONGEST_RETRY_SECONDS:
                continue
            view = seen = seen | {"fault": AGENT_GONE, "screen_is_locked": False}
        for notice in announcer.notices(view, boot_seconds()):
            _show_when_possible(notice)
