import os
import shutil
import sqlite3
import time
from contextlib import closing

import pytest

from ppia_agent.sources.browser import Browser
from tests.sources.browsers import browse, browsing
from tests.sources.support import SET, detail_of, fault_of, sampler_of, values_of

HOSTS = ["news.test", "xn--bcher-kva.test", "news.test", "redirect.test", "news.test", "xn--bcher-kva.test"]


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_CONFIG_HOME", raising=False)
    return tmp_path


@pytest.mark.parametrize("browser", ["chromium", "firefox"])
async def test_a_running_browsers_locked_history_is_read_whole(browser, home):
    sampler = sampler_of(kind="browser")
    with browsing(browser, home, HOSTS) as history:
        assert await values_of(sampler) == ["news.test", "bücher.test", "landing.test"]
        assert detail_of(sampler) == str(history)
        with closing(sqlite3.connect(f"file:{history}?mode=ro", timeout=0, uri=True)) as plain:  # noqa: SIM117
            with pytest.raises(sqlite3.OperationalError, match="locked"):
                plain.execute("SELECT * FROM sqlite_master")


async def test_new_visits_show_and_a_swapped_history_leaves_nothing(home, tmp_path_factory):
    sampler = sampler_of(kind="browser")
    history = browse("chromium", home, ["a.test"])
    assert await values_of(sampler) == ["a.test"]
    browse("chromium", home, ["b.test"])
    assert await values_of(sampler) == ["b.test", "a.test"]
    shutil.copy2(browse("chromium", tmp_path_factory.mktemp("other"), ["c.test"]), history)
    assert await values_of(sampler) == ["c.test"]


def invent_history(path, *visits):
    """A Firefox history of (URL, days ago) or (URL, days ago, visit type)."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("PRAGMA synchronous = OFF")
        database.execute("CREATE TABLE moz_places (id, url, hidden)")
        database.execute("CREATE TABLE moz_historyvisits (place_id, visit_date, visit_type)")
        for number, (url, days, *kind) in enumerate(visits):
            visit = (number, int((time.time() - days * 86400) * 1e6), *(kind or [1]))
            database.execute("INSERT INTO moz_places VALUES (?, CAST(? AS TEXT), 0)", (number, url))
            database.execute("INSERT INTO moz_historyvisits VALUES (?, ?, ?)", visit)
    return path


async def test_the_window_the_history_and_bad_rows(home):
    bad = ["http://[", None, "file://host/etc", "about:config"]
    visits = [("https://me:pw@A.test:8443/x?y", 1), (b"http://b.test/\xff", 2), ("http://old.test", 30)]
    visits += [("http://ancient.test", 100), ("http://reload.test", 1, 9), ("http://future.test", -1)]
    invent_history(home / "profile/places.sqlite", *visits, *((url, 1) for url in bad))
    sampler = sampler_of(kind="browser", path="~/profile")
    assert await values_of(sampler) == ["a.test", "b.test"]
    assert await sampler.history({"it": SET}) == {"it": ["a.test", "b.test", "old.test"]}


def test_every_place_is_searched_and_the_freshest_is_named(home):
    places = [
        ".mozilla/firefox/x.default/places.sqlite",
        ".config/mozilla/firefox/x.default/places.sqlite",
        "snap/firefox/common/.mozilla/firefox/x.default/places.sqlite",
        ".var/app/org.mozilla.firefox/.mozilla/firefox/x.default/places.sqlite",
        "elsewhere/places.sqlite",
        ".librewolf/x.default/places.sqlite",
        ".config/chromium/Profile 2/History",
        "snap/chromium/common/chromium/Default/History",
        ".var/app/org.chromium.Chromium/config/chromium/Default/History",
        ".config/google-chrome-beta/Default/History",
        ".var/app/com.google.Chrome/config/google-chrome/Default/History",
        "snap/brave/current/.config/BraveSoftware/Brave-Browser/Default/History",
        ".config/microsoft-edge/Default/History",
        ".config/vivaldi/Default/History",
        ".config/opera/History",
    ]
    invent_history(home / ".config/chromium/System Profile/History")
    (home / ".mozilla/firefox").mkdir(parents=True)
    (home / ".mozilla/firefox/profiles.ini").write_text(f"[Profile1]\nIsRelative=0\nPath={home}/elsewhere\n")
    for number, place in enumerate(places, 1):
        os.utime(invent_history(home / place, (f"http://{number}.test", 1)), (number, number))
        counts, detail = Browser().read(0, time.time())
        assert counts == {f"{number}.test": 1}
        assert detail.startswith(str(home / place))
    assert detail.endswith("the freshest of 15 histories")
    assert Browser(browser="firefox").read(0, time.time()).counts == {"5.test": 1}
    (home / f"{places[0]}-wal").write_text("written just now")
    assert Browser().read(0, time.time()).counts == {"1.test": 1}


@pytest.mark.parametrize(
    ("content", "message"), [(None, "found no history"), (b"secret" * 999, "damaged"), (b"", "not a browser's history")]
)
async def test_an_unusable_history_says_why(home, content, message):
    if content is not None:
        (home / "History").write_bytes(content)
    assert message in await fault_of(sampler_of(kind="browser", path="~/History"))
