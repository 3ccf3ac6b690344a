"""Real browsers, headless, that can reach nothing but a proxy of ours on loopback.

    with browsing("firefox", home, ["news.test", "mail.test", "news.test"]) as history:
        ...  # the browser is still running, and holds `history` locked

    browse("chromium", home, ["news.test"])  # visits, then quits

The profile is where that browser keeps it below `home`, so an agent with that HOME finds it. Calling again adds to it.
"""

import http.client
import json
import os
import shutil
import signal
import sqlite3
import subprocess
import threading
import time
import uuid
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import pytest

from ppia_agent.sources.base import SourceFault
from ppia_agent.sources.snapshot import snapshot

_CHROMIUM_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--disable-features=HttpsUpgrades,HttpsFirstBalancedModeAutoEnable",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--password-store=basic",
    "--remote-debugging-port=0",
]
_FIREFOX_PREFERENCES = {
    "network.proxy.type": 1,
    "network.proxy.http": "127.0.0.1",
    "network.proxy.ssl": "127.0.0.1",
    "network.proxy.failover_direct": False,
    "network.proxy.allow_bypass": False,
    "network.dns.disabled": True,
    "network.trr.mode": 5,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "app.normandy.enabled": False,
    "browser.aboutwelcome.enabled": False,
    "browser.newtabpage.enabled": False,
    "browser.preonboarding.enabled": False,
    "browser.region.network.url": "",
    "browser.safebrowsing.malware.enabled": False,
    "browser.safebrowsing.phishing.enabled": False,
    "browser.sessionstore.resume_from_crash": False,
    "browser.startup.homepage_override.mstone": "ignore",
    "datareporting.policy.dataSubmissionEnabled": False,
    "datareporting.healthreport.uploadEnabled": False,
    "dom.push.connection.enabled": False,
    "dom.security.https_first": False,
    "extensions.update.enabled": False,
    "fission.autostart": False,
    "dom.ipc.processCount": 1,
    "privacy.resistFingerprinting": True,  # it rounds the times that pages see, and must not cost the history
    "toolkit.startup.max_resumed_crashes": -1,
}


def installed(program):
    found = shutil.which(program) or shutil.which(program, path="/usr/sbin")
    return found or pytest.skip(f"{program} is not installed")


def wait_until(condition, what, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


@contextmanager
def running(arguments, **options):
    """A program in a process group of its own, which ends with the block."""
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options
    with subprocess.Popen(arguments, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def _then(script):
    return f"<script>onload = () => setTimeout(() => {{ {script} }}, 100)</script>"


# Pages that go on by themselves. Each reports as loaded once it has done so a few times.
_COUNT = "sessionStorage.n = Number(sessionStorage.n ?? 0) + 1; if (sessionStorage.n > 3) fetch(LOADED); else"
_TICK = "let n = 0; const tick = () => {{ if (++n > 3) fetch(LOADED); else {{ {}; setTimeout(tick, 100) }} }}; tick()"
RESTLESS = {
    "reloads.test": _then(f"{_COUNT} location.reload()"),
    "refreshes.test": _then(f"{_COUNT} document.head.innerHTML += '<meta http-equiv=refresh content=0>'"),
    "moves.test": '<meta name="referrer" content="no-referrer">' + _then(f"{_COUNT} location = '?' + sessionStorage.n"),
    "replaces.test": _then(_TICK.format("history.replaceState(null, '', '?' + n)")),
    "pushes.test": _then(_TICK.format("history.pushState(null, '', '?' + n)")),
    "scrolls.test": _then(_TICK.format("location.hash = n")),
}
_PLAIN = '<body onload="fetch(LOADED)"><iframe src="http://frame.test/"></iframe>'
_FORWARD = "<script>location = 'http://forwarded.test' + location.pathname</script>"


class _Site(BaseHTTPRequestHandler):
    """Plays every host. A plain page has a frame.

    redirect.test sends the browser on to landing.test, and script.test to forwarded.test. gone.test answers 404.
    """

    def do_GET(self):
        url = urlsplit(self.path)
        if url.path.startswith("/loaded/"):
            self.server.loaded.add(url.path.removeprefix("/loaded"))
        page = ""
        if url.hostname == "script.test":
            page = _FORWARD
        elif url.path.startswith("/page/"):
            page = "<title>Page</title>" + RESTLESS.get(url.hostname, _PLAIN).replace("LOADED", f"'/loaded{url.path}'")
        status = 200 if page or url.path == "/" else 404
        self.send_response({"redirect.test": 302, "gone.test": 404}.get(url.hostname, status))
        self.send_header("Location", f"http://landing.test{url.path}")
        self.send_header("Content-Type", "text/html")
        self.send_header("Content-Length", str(len(page)))
        self.end_headers()
        self.wfile.write(page.encode())

    def log_message(self, *_):
        pass


@contextmanager
def _proxy():
    with ThreadingHTTPServer(("127.0.0.1", 0), _Site) as server:
        server.loaded = set()
        server.handle_error = lambda *_: None  # browsers drop connections that they opened just in case
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def _environment(home):
    return {"HOME": str(home), "PATH": os.environ["PATH"], "DBUS_SYSTEM_BUS_ADDRESS": "disabled:"}


def history_file(browser, home):
    return (
        home / {"chromium": ".config/chromium/Default/History", "firefox": ".mozilla/firefox/a/places.sqlite"}[browser]
    )


@contextmanager
def _chromium(home, port, urls):
    folder = history_file("chromium", home).parents[1]
    announced = folder / "DevToolsActivePort"
    announced.unlink(missing_ok=True)
    flags = [*_CHROMIUM_FLAGS, f"--user-data-dir={folder}", f"--proxy-server=127.0.0.1:{port}"]
    if os.geteuid() == 0:
        flags.append("--no-sandbox")
    with running([installed("chromium"), *flags, "about:blank"], env=_environment(home)) as process:
        control = wait_until(lambda: announced.exists() and announced.read_text().split(), "Chromium to start")[0]
        for url in urls:
            with closing(http.client.HTTPConnection("127.0.0.1", int(control), timeout=90)) as connection:
                connection.request("PUT", f"/json/new?{url}")
                assert connection.getresponse().status == 200
        yield process


def _firefox(home, port, urls):
    profile = history_file("firefox", home).parent
    profile.mkdir(parents=True, exist_ok=True)
    preferences = _FIREFOX_PREFERENCES | {"network.proxy.http_port": port, "network.proxy.ssl_port": port}
    lines = (f"user_pref({json.dumps(name)}, {json.dumps(value)});\n" for name, value in preferences.items())
    (profile / "user.js").write_text("".join(lines))
    arguments = [installed("firefox-esr"), "--headless", "--no-remote", "--profile", profile, *urls]
    return running(arguments, env=_environment(home))


def _saved_urls(browser, history):
    table = {"chromium": "urls", "firefox": "moz_places"}[browser]
    with suppress(SourceFault, sqlite3.Error), closing(snapshot(history)) as database:
        return [url for (url,) in database.execute(f"SELECT url FROM {table}")]
    return []


def _last_url(url):
    """Where the browser is when the page at `url` has come to rest."""
    host = urlsplit(url).hostname
    ending = {"moves.test": "?3", "replaces.test": "?3", "pushes.test": "?3", "scrolls.test": "#3"}.get(host, "")
    return url.replace("redirect.test", "landing.test").replace("script.test", "forwarded.test") + ending


@contextmanager
def _visiting(browser, home, hosts):
    history = history_file(browser, home)
    # Firefox does not record a page that it has just visited, so each visit gets its own.
    urls = [f"http://{host}/page/{uuid.uuid4().hex}" for host in hosts]
    expected = set(map(_last_url, urls))
    with _proxy() as proxy, {"chromium": _chromium, "firefox": _firefox}[browser](home, proxy.server_port, urls) as run:
        wait_until(lambda: len(proxy.loaded) == len(urls), f"{browser} to load the pages")
        yield run, lambda: wait_until(lambda: expected <= {*_saved_urls(browser, history)}, f"{browser} to save")


@contextmanager
def browsing(browser, home, hosts):
    """Visit each host and keep the browser running. Chromium takes ten seconds to save the visits."""
    with _visiting(browser, home, hosts) as (_, wait_for_history):
        wait_for_history()
        yield history_file(browser, home)


def browse(browser, home, hosts):
    """Visit each host and quit. Returns the history file."""
    with _visiting(browser, home, hosts) as (process, wait_for_history):
        if browser == "chromium":
            process.send_signal(signal.SIGINT)  # it saves when it quits
        wait_for_history()
    return history_file(browser, home)
