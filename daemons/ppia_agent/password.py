"""Having the person give their password, through polkit, before `learn` or `pause` is obeyed.

The agent asks polkit itself, about the process that called it. So it takes no caller's word, and never sees the
password: polkit has the desktop ask for it. `guard/polkit.py` defines the actions.
"""

import trio

from ppia.errors import Denied, Unavailable
from ppia_agent.requests import Caller

PROMPT_SECONDS = 300.0
_POLKIT = "org.freedesktop.PolicyKit1"
_ALLOW_INTERACTION = 1


async def require_password(action: str, caller: Caller) -> None:
    """Returns only if polkit says yes. If the caller leaves, so does the connection, which ends the prompt."""
    from jeepney import DBusAddress, DBusErrorResponse, new_method_call
    from jeepney.io.trio import open_dbus_router
    from jeepney.wrappers import unwrap_msg

    await caller.announce_deadline(PROMPT_SECONDS)
    # polkit looks the start time up itself. With the kernel's word for the uid, a reused pid gains nobody's rights.
    subject = "unix-process", {"pid": ("u", caller.pid), "start-time": ("t", 0), "uid": ("i", caller.uid)}
    authority = DBusAddress("/org/freedesktop/PolicyKit1/Authority", _POLKIT, f"{_POLKIT}.Authority")
    arguments: tuple[object, ...] = subject, f"org.ppia.{action}", {}, _ALLOW_INTERACTION, ""
    try:
        with trio.fail_after(PROMPT_SECONDS):
            async with open_dbus_router("SYSTEM") as bus:
                reply = await bus.send_and_get_reply(
                    new_method_call(authority, "CheckAuthorization", "(sa{sv})sa{ss}us", arguments)
                )
        [(authorized, would_ask, _)] = unwrap_msg(reply)
    except DBusErrorResponse as error:
        cure = "check that polkit runs, and run 'sudo ppia-agent polkit'"
        raise Unavailable(f"polkit cannot check the password ({error.name}); {cure}", "polkit") from None
    except trio.TooSlowError:
        raise Denied("the password was not given in time", "password") from None
    except Exception:  # jeepney raises many kinds, alone and in groups
        raise Unavailable("cannot reach polkit on the system bus, so no password can be checked", "polkit") from None
    if would_ask and not authorized:
        raise Unavailable("nothing can ask for the password; run this at the desktop, or in a terminal", "polkit")
    if not authorized:
        raise Denied("the password was not given, so nothing was changed", "password")
