"""One takeover, from the keyboard to the revocation, with the real daemons and a real browser."""

import json
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import expect

from ppia.errors import Denied
from ppia.lab.trial.daemon import python_module
from ppia.rhythm import PRESET
from tests.console.support import link
from tests.events.support import notify
from tests.support import eventually, operate, prepare_carrier
from tests.watch.support import NO_RATE_LIMIT, Office
from tests.web.drivers import chromium


@contextmanager
def watched_page(home):
    """It fails the test if a page asks any other host for anything, or the browser complains of one."""
    with chromium(home, site_port=1) as browser:
        page, hosts, complaints = browser.page, set(), []
        page.on("request", lambda request: hosts.add(request.url.split("/")[2]))
        page.on("console", lambda message: complaints.append(message.text))
        yield page
    assert len(hosts) == 1 and complaints == []


def press(page, label):
    """By keyboard alone."""
    for _ in range(40):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.textContent") == label:
            with page.expect_navigation():
                return page.keyboard.press("Enter")
    raise AssertionError(f"Tab never reaches '{label}'")


def test_a_takeover_is_told_and_the_device_is_revoked_from_the_first_page(sandbox, receiver, tmp_path, monkeypatch):
    settings = NO_RATE_LIMIT | {"console": sandbox.reserve_address(), "passed_checks": "daily"}
    notify(carrier := prepare_carrier(sandbox, PRESET.read_text(), settings), {"url": receiver.url})
    carrier.start()
    office = Office(sandbox, carrier)
    office.type_and_wait(office.owner, 6)
    eventually(lambda: operate(carrier, "devices")[0]["condition"] == "protected")
    monkeypatch.setenv("SUDO_USER", "olga")
    with watched_page(tmp_path) as page:
        page.goto(link(carrier))
        expect(page.locator("h1")).to_have_text("Nothing needs you")

        office.type_and_wait(office.stranger, 12)
        alarm = receiver.wait_for("alarm")["data"]
        assert (office.locks, alarm["user"], alarm["decided_by"]) == (1, office.user, "carrier")
        assert alarm["lock"] in ("locked", "requested")

        page.reload()
        expect(page.locator("#alarms li")).to_contain_text([office.user])
        press(page, "Revoke…")
        press(page, "Revoke this device")
        expect(page.get_by_role("status")).to_have_text(f"Revoked {alarm['device']}.")
        assert page.locator(".chart .bar").count() > 1
        press(page, "It was a stranger")
        press(page, "Attention")
        expect(page.locator("h1")).to_have_text("Nothing needs you")

    with pytest.raises(Denied, match="revoked"):
        office.client.authenticate({"rhythm": [str(trait) for trait in range(128)]})
    receiver.wait_for("revoked")
    assert [body["type"] for body in receiver.webhooks()] == ["enrolled", "alarm", "revoked"]
    [revoked] = (row for row in operate(carrier, "audit") if row["event"] == "revoke")
    assert (revoked["by"], revoked["via"]) == ("olga", "console")


def test_the_demo_shows_a_fleet_whose_pages_fit_a_narrow_window_and_cleans_up(tmp_path):
    with subprocess.Popen(python_module("ppia", "demo", "--fleet", "--json"), stdout=subprocess.PIPE) as demo:
        try:
            shown = json.loads(demo.stdout.readline())
            with watched_page(tmp_path) as page:
                page.set_viewport_size({"width": 320, "height": 600})
                page.goto(shown["link"])
                expect(page.locator("#alarms li").first).to_contain_text(shown["webhook"]["data"]["user"])
                for label in ("Fleet", "alice.ash", "Revoke…", "Invitations", "Events", "Attention"):
                    press(page, label)
                    assert page.evaluate("document.documentElement.scrollWidth") <= 320, label
        finally:
            demo.send_signal(signal.SIGINT)
    assert demo.returncode == 0 and not Path(shown["config"]).exists()
