"""Notices on a private bus, whose notification service is python-dbusmock's."""

from contextlib import closing

from jeepney import message_bus

from ppia.cli.notices import Notice
from ppia.cli.notify import Desktop
from tests.support import eventually
from tests.support.bus import MOCK, Bus

NAME = "org.freedesktop.Notifications"
PATH = "/org/freedesktop/Notifications"


class Service(Bus):
    def begin(self):
        self.start(NAME, "--template", "notification_daemon")

    def end(self):
        self.process.kill()
        eventually(lambda: not self.send(message_bus.NameHasOwner(NAME)))

    def calls(self, method):
        return [[value for _, value in call] for _, call in self.call(PATH, MOCK, "GetMethodCalls", "s", method)]

    def shown(self):
        """The title and the urgency of each notice."""
        return [(call[3], call[6]["urgency"][1]) for call in self.calls("Notify")]


def test_a_restarted_service_gets_the_notices_that_still_stand_and_no_old_number(logind, monkeypatch):
    monkeypatch.setenv("DBUS_SESSION_BUS_ADDRESS", logind.address)
    service = Service(logind.stack, logind.connection)
    service.begin()
    dismissed, over, fault = (Notice(title, "", stays=True) for title in ("dismissed", "over", "fault"))
    with closing(Desktop()) as desktop:
        for notice in (dismissed, Notice("passing", ""), over, fault):
            desktop.show(notice)
        assert service.shown() == [("dismissed", 2), ("passing", 1), ("over", 2), ("fault", 2)]
        service.call(PATH, MOCK, "EmitSignal", "sssav", NAME, "NotificationClosed", "uu", [("u", 1), ("u", 2)])
        service.end()
        desktop.withdraw(over)
        service.begin()
        eventually(service.shown)
        desktop.withdraw(fault)
    assert service.shown() == [("fault", 2)]
    assert service.calls("CloseNotification") == [[1]]
