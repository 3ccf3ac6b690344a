"""The polkit actions behind `ppia learn` and `ppia pause`.

polkit lets only an action's owners ask about another account's process, which is what a guarded agent does. It takes
no group as an owner, so the file names each guard's account, and is written anew whenever they change.
"""

import grp
from contextlib import suppress
from pathlib import Path
from xml.sax.saxutils import escape

from ppia.common.files import write_atomically
from ppia.errors import BadInput, os_reason
from ppia_agent.guard.layout import READER_GROUP

POLICY = Path("/usr/share/polkit-1/actions/org.ppia.policy")  # Debian 12's polkit reads no other folder.

_ACTIONS = {
    "learn": ("Teach ppia a further way of typing", "Your password is needed to make this typing count as yours."),
    "pause": ("Pause the watch on typing", "Your password is needed to pause ppia. Its operator is told."),
}
# Each request asks for the person's own password anew: one that was remembered would serve the next one at the desk.
_ACTION = """\
  <action id="org.ppia.{name}">
    <description>{description}</description>
    <message>{message}</message>
    <defaults>
      <allow_any>auth_self</allow_any>
      <allow_inactive>auth_self</allow_inactive>
      <allow_active>auth_self</allow_active>
    </defaults>
    <annotate key="org.freedesktop.policykit.owner">{owners}</annotate>
  </action>
"""
_FILE = """\
<?xml version="1.0" encoding="UTF-8"?>
<!-- "ppia-agent polkit" and "ppia-agent guard" write this file, and would undo an edit. -->
<policyconfig>
  <vendor>ppia</vendor>
{actions}</policyconfig>
"""


def write_policy() -> None:
    accounts = ["root"]
    with suppress(KeyError):
        accounts += grp.getgrnam(READER_GROUP).gr_mem
    owners = escape(" ".join(f"unix-user:{account}" for account in accounts))
    actions = "".join(
        _ACTION.format(name=name, description=description, message=message, owners=owners)
        for name, (description, message) in _ACTIONS.items()
    )
    try:
        write_atomically(POLICY, _FILE.format(actions=actions).encode(), 0o644)
    except OSError as error:
        raise BadInput(f"cannot write {POLICY}: {os_reason(error)}; install polkit, and run this with sudo") from None
