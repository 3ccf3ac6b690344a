"""Chromium through Playwright and Firefox through Marionette, behind the few verbs that the tests need.

Both run headless with no background networking, and no name leads anywhere but loopback. Both are told that the test's
site is a public address, so they hold it to their rules for a public page that calls loopback.
"""

import json
import os
from contextlib import contextmanager, suppress

from marionette_driver.marionette import Marionette
from playwright.sync_api import sync_playwright

from tests.support.browsers import _FIREFOX_PREFERENCES, installed, running, wait_until


def _environment(home):
    return {"HOME": str(home), "PATH": os.environ["PATH"], "DBUS_SYSTEM_BUS_ADDRESS": "disabled:"}


class Chromium:
    def __init__(self, page):
        self.page = page
        self.open, self.type, self.click, self.evaluate = page.goto, page.fill, page.click, page.evaluate

    def set_permission(self, origin, state):
        """What the person has answered to the prompt: "granted", "denied", or "prompt" for nothing yet."""
        session = self.page.context.new_cdp_session(self.page)
        permission = {"permission": {"name": "loopback-network"}, "setting": state, "origin": origin}
        session.send("Browser.setPermission", permission)  # it holds while the session stays open


@contextmanager
def chromium(home, site_port):
    flags = [
        "--disable-quic",
        "--no-proxy-server",
        "--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        f"--ip-address-space-overrides=127.0.0.1:{site_port}=public",
    ]
    options = {"executable_path": installed("chromium"), "args": flags, "env": _environment(home)}
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch_persistent_context(home / "profile", ignore_https_errors=True, **options) as context,
    ):
        yield Chromium(context.pages[0])


class Firefox:
    def __init__(self, client):
        self.client = client
        self.open = client.navigate

    def type(self, selector, text):
        field = self.client.find_element("css selector", selector)
        field.clear()
        field.send_keys(text)

    def click(self, selector):
        self.client.find_element("css selector", selector).click()

    def evaluate(self, expression):
        return self.client.execute_script(f"return {expression}", sandbox=None)

    def set_permission(self, origin, state):
        script = """
            const [origin, action] = arguments;
            const site = Services.scriptSecurityManager.createContentPrincipalFromOrigin(origin);
            Services.perms.addFromPrincipal(site, "loopback-network", action);
        """
        with self.client.using_context("chrome"):
            self.client.execute_script(script, [origin, ["prompt", "granted", "denied"].index(state)])


@contextmanager
def firefox(home, site_port):
    preferences = _FIREFOX_PREFERENCES | {
        "marionette.port": 0,
        "network.proxy.type": 0,
        "network.dns.disabled": False,
        "network.dns.forceResolve": "127.0.0.1",
        "network.lna.blocking": True,
        "network.lna.address_space.public.override": f"127.0.0.1:{site_port}",
    }
    lines = (f"user_pref({json.dumps(name)}, {json.dumps(value)});\n" for name, value in preferences.items())
    (home / "user.js").write_text("".join(lines))
    flags = "--headless", "--no-remote", "--marionette", "--remote-allow-system-access", "--profile", home
    with running([installed("firefox-esr"), *flags], env=_environment(home)):
        announced = home / "MarionetteActivePort"
        port = wait_until(lambda: announced.exists() and announced.read_text().strip(), "Firefox to start")
        client = Marionette(port=int(port))
        client.start_session({"acceptInsecureCerts": True})
        try:
            yield Firefox(client)
        finally:
            with suppress(OSError):
                client.delete_session()
