"""An owner's week, with the real daemons and a real notification daemon. logind and polkit are python-dbusmock's."""

import os
import re
import signal
import subprocess
import time
from contextlib import ExitStack

import pytest

from ppia.lab.rhythm import invented
from ppia.lab.trial.daemon import python_module
from ppia.rhythm import PRESET
from ppia.rhythm.blocks import BLOCK_KEYS
from ppia.watch.actions import LockReason
from ppia.watch.session import PASSWORD_SECONDS
from tests.support import eventually, invite, operate, ppia, start_carrier
from tests.support.browsers import installed, running
from tests.support.bus import MOCK, Bus
from tests.support.office import MODEL, NO_RATE_LIMIT, Office

AUTHORITY = "/org/freedesktop/PolicyKit1/Authority"


class Notices:
    """What dunst has been given to show."""

    def __init__(self, stack, folder, bus, agent):
        screen = stack.enter_context(running([installed("Xvfb"), "-displayfd", "1"], stdout=subprocess.PIPE))
        self._environment = environment = os.environ | {
            "DISPLAY": f":{int(screen.stdout.readline())}",
            "DBUS_SESSION_BUS_ADDRESS": bus,
            "PPIA_SOCKET": str(agent.socket_path),
        }
        stack.callback(screen.wait)
        stack.callback(screen.terminate)  # so that it removes its socket
        self._shown, self.expected = folder / "notices", []
        dunst = ["stdbuf", "-oL", installed("dunst"), "-print", "-config", "/dev/null"]
        stack.enter_context(running(dunst, env=environment, stdout=stack.enter_context(self._shown.open("w"))))
        stack.enter_context(running(python_module("ppia", "notify"), env=environment))

    def all(self):
        return re.findall(r"summary: '(.*)'\n\s*body: '(.*)'", self._shown.read_text())

    def on_screen(self):
        count = [installed("dunstctl"), "count", "displayed"]
        return int(subprocess.run(count, env=self._environment, capture_output=True, check=True).stdout)

    def expect(self, title):
        """Nothing else may have been shown before it. Returns its body."""
        self.expected.append(title)
        eventually(lambda: len(self.all()) >= len(self.expected))
        assert [title for title, _ in self.all()] == self.expected
        return self.all()[-1][1]


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def test_an_owners_week(sandbox, logind, stack):
    carrier = start_carrier(sandbox, PRESET.read_text(), NO_RATE_LIMIT)
    settings = {"watch.action": "lock", "watch.when_unavailable": "compare"}
    office = Office(sandbox, carrier, settings, sandbox.new_reader(system_bus=logind.address), enrol=False)
    notices, polkit = Notices(stack, sandbox.folder, logind.address, office.agent), Bus(stack, logind.connection)
    polkit.start("org.freedesktop.PolicyKit1", "--template", "polkitd")

    def summary():
        return ppia(office.agent, "status").stdout.splitlines()[0]

    def is_locked_out(typist):
        """Then the owner gives the password."""
        before = office.client.status()["watch"]["last_lock"]
        office.type_blocks(typist, 6)
        logind.act_as_locker()
        lock = eventually(lambda: (now := office.client.status()["watch"]["last_lock"]) != before and now)
        assert len(notices.all()) == len(notices.expected)
        time.sleep(PASSWORD_SECONDS / 4)
        logind.hint(False)
        return lock["why"], notices.expect("Why ppia locked the screen")

    # Monday: the learning, with a crash in the middle.
    office.client.enroll(invite(carrier, office.user))
    notices.expect("ppia is learning your typing")
    office.type_blocks(office.owner, MODEL.enough_blocks - 5)
    office.wait_for("progress", lambda now: now["learning"]["keystrokes_left"] == 5 * BLOCK_KEYS)
    assert summary() == "This desk is not protected: the agent is still learning your typing."
    office.agent.stop(signal.SIGKILL)
    office.agent.start()
    office.wait_for("the saved learning", lambda now: now["learning"]["keystrokes_left"] == 5 * BLOCK_KEYS)
    office.type_blocks(office.owner, 5)
    notices.expect("ppia has learnt your typing")
    office.fill_window(office.owner)
    assert summary() == "This desk is protected: the screen locks if somebody else types."

    # Tuesday: a second keyboard, on which the owner types quite unlike before.
    second = invented.Typist(6)
    why, body = is_locked_out(second)
    assert (why, "run 'ppia learn'" in body) == (LockReason.NOT_RECOGNISED, True)
    office.type_and_wait(second, 5)
    assert (office.client.authenticate().accepted, logind.lock_requests()) == (False, 1)
    refused = ppia(office.agent, "learn")
    assert (refused.returncode, "password was not given" in refused.stderr) == (1, True)
    polkit.call(AUTHORITY, MOCK, "SetAllowed", "as", ["org.ppia.learn", "org.ppia.pause"])
    assert ppia(office.agent, "learn").returncode == 0
    notices.expect("ppia is learning this way of typing")
    office.type_blocks(second, 6)
    notices.expect("This way of typing needs approval")
    operate(carrier, "approve", office.client.status()["device"])
    assert office.client.status()["watch"]["profiles"] == 2
    notices.expect("ppia has learnt this way of typing")
    office.type_and_wait(second, 7)
    assert office.client.authenticate().accepted

    # The same keyboard once more. This profile is admitted by its score, and the operator sees no need for it.
    assert ppia(office.agent, "learn").returncode == 0
    notices.expect("ppia is learning this way of typing")
    office.type_blocks(second, 10)
    notices.expect("ppia has learnt this way of typing")
    [advice] = (each for each in office.client.status()["next"] if "serves the watch, but earns no verdict" in each)
    operate(carrier, *re.search("'ppia-carrier (.*)'", advice)[1].split(), "--deny")
    assert advice not in office.client.status()["next"]
    notices.expect("This way of typing was not approved")

    # Wednesday: a colleague presents.
    assert "allows pauses of 2 hours at most" in ppia(office.agent, "pause", "3h").stderr
    assert ppia(office.agent, "pause", "6s").returncode == 0
    notices.expect("ppia is paused")
    office.type_blocks(office.stranger, 6)
    assert (office.client.authenticate().reason, office.client.status()["protected"]) == ("paused", False)
    notices.expect("ppia is watching again")

    # Thursday: on a train. The owner comes back to a locked screen, and works until a stranger takes over.
    logind.hint(True)
    carrier.stop()
    time.sleep(PASSWORD_SECONDS + 0.5)
    logind.hint(False)
    office.wait_for("the unlock", lambda now: now["sources"][0]["detail"].endswith("blocks"))
    office.type_and_wait(office.owner, 8)
    assert (logind.lock_requests(), "by the agent's own comparison" in summary()) == (1, True)
    with pytest.raises(Exception, match="carrier"):
        office.client.authenticate()
    assert is_locked_out(office.stranger)[0] == LockReason.DIFFERENT

    # Friday: the carrier hears of it all.
    carrier.start()

    def news():
        rows = [row for row in operate(carrier, "audit", office.user) if row["event"] == "report"]
        return [(row["news"], row.get("decided_by")) for row in rows if row["news"] != "trouble"]

    assert eventually(lambda: len(news()) >= 6 and news()) == [
        ("alarm", "carrier"),
        ("opened", None),
        ("paused", None),
        ("resumed", None),
        ("alarm", "agent"),
        ("opened", None),
    ]
    assert len(notices.all()) == len(notices.expected)


def test_the_notice_of_a_lost_reader_goes_when_the_reader_is_back(sandbox, typing_carrier, logind, stack):
    office = Office(
        sandbox, typing_carrier, {"watch.action": "lock"}, sandbox.new_reader(system_bus=logind.address), enrol=False
    )
    notices = Notices(stack, sandbox.folder, logind.address, office.agent)
    office.reader.stop()
    notices.expect("ppia is not protecting this desk")
    assert notices.on_screen() == 1
    office.reader.start()
    eventually(lambda: notices.on_screen() == 0)
