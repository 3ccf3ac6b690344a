"""A private D-Bus, with python-dbusmock's services on it."""

from pathlib import Path

import pytest
from jeepney import DBusAddress, message_bus, new_method_call
from jeepney.wrappers import unwrap_msg

from tests.support.browsers import running, wait_until

MOCK = "org.freedesktop.DBus.Mock"
BUS_CONFIG = """<busconfig>
  <listen>unix:abstract={folder}</listen>
  <servicedir>{folder}</servicedir>
  <policy context="default"><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy>
</busconfig>"""


class Bus:
    def __init__(self, stack, connection):
        self.stack, self.connection = stack, connection

    def send(self, message):
        return next(iter(unwrap_msg(self.connection.send_and_get_reply(message, timeout=60))), None)

    def start(self, name, *arguments):
        if not Path("/usr/lib/python3/dist-packages/dbusmock").is_dir():
            pytest.skip("python3-dbusmock is not installed")
        self.name = name
        self.process = self.stack.enter_context(running(["/usr/bin/python3", "-m", "dbusmock", "--system", *arguments]))
        wait_until(lambda: self.send(message_bus.NameHasOwner(name)), name)

    def call(self, path, interface, method, signature, *arguments):
        return self.send(new_method_call(DBusAddress(path, self.name, interface), method, signature, arguments))

    def add(self, root, path, interface, methods=(), **properties):
        self.call(root, MOCK, "AddObject", "ssa{sv}a(ssss)", path, interface, properties, list(methods))

    def set(self, path, interface, **properties):
        for name, value in properties.items():
            self.call(path, "org.freedesktop.DBus.Properties", "Set", "ssv", interface, name, value)
