"""python-dbusmock's logind on a private bus, with invented sessions."""

import os
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

from jeepney import DBusAddress, HeaderFields, MatchRule, message_bus, new_signal
from jeepney.io.blocking import open_dbus_connection

from tests.support.browsers import installed, running
from tests.support.bus import BUS_CONFIG, MOCK, Bus

NAME, MANAGER = "org.freedesktop.login1", "/org/freedesktop/login1"
SESSION = f"{NAME}.Session"


class MockLogind(Bus):
    def begin(self):
        """The session "own" is this user's, and active."""
        self.start(NAME, "--template", "logind")
        self.login("own", os.geteuid(), active=True)

    def login(self, session, uid, active=False, seat="seat0", kind="user", type="wayland"):
        self.call(MANAGER, MOCK, "AddSession", "ssusb", session, seat, uid, f"user{uid}", False)
        self.change(session, Class=("s", kind), Type=("s", type), Active=("b", active))

    def change(self, session, **properties):
        self.set(f"{MANAGER}/session/{session}", SESSION, **properties)

    def switch(self, away_from, to):
        self.change(away_from, Active=("b", False))
        self.change(to, Active=("b", True))

    def hint(self, locked, session="own"):
        self.change(session, LockedHint=("b", locked))

    def announce(self, path, interface, member, signature="", *arguments):
        variants = list(zip(signature, arguments, strict=True))
        self.call(path, MOCK, "EmitSignal", "sssav", interface, member, signature, variants)

    def refuse_locks(self, session):
        refusal = "raise dbus.exceptions.DBusException('no', name='org.freedesktop.DBus.Error.NotSupported')"
        self.call(f"{MANAGER}/session/{session}", MOCK, "AddMethod", "sssss", SESSION, "Lock", "", "", refusal)

    def lock_requests(self, session="own"):
        return len(self.call(f"{MANAGER}/session/{session}", MOCK, "GetMethodCalls", "s", "Lock"))

    def act_as_locker(self):
        """Wait for logind's Lock signal as a desktop's locker does, and confirm it."""
        self.connection.recv_until_filtered(self.lock_signals.queue, timeout=60)
        self.hint(True)

    def forge_lock_signal(self):
        """Address a Lock signal to everyone on the bus, from a connection that is not logind's."""
        for name in self.send(message_bus.ListNames()):
            signal = new_signal(DBusAddress(f"{MANAGER}/session/own", interface=SESSION), "Lock")
            signal.header.fields[HeaderFields.destination] = name
            if name.startswith(":"):
                self.connection.send(signal)
        self.send(message_bus.GetId())  # once this is answered, the bus has passed them on


@contextmanager
def mock_logind(folder: Path, monkeypatch):
    (folder / "bus.conf").write_text(BUS_CONFIG.format(folder=folder))
    arguments = [installed("dbus-daemon"), "--nofork", "--print-address", f"--config-file={folder}/bus.conf"]
    with ExitStack() as stack:
        address = stack.enter_context(running(arguments, stdout=subprocess.PIPE, text=True)).stdout.readline().strip()
        monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", address)
        logind = MockLogind(stack, stack.enter_context(open_dbus_connection(address)))
        logind.address = address
        locks = MatchRule(type="signal", interface=SESSION, member="Lock")
        logind.send(message_bus.AddMatch(locks))
        logind.lock_signals = logind.connection.filter(locks)
        logind.begin()
        yield logind
