import os
import shutil
import sqlite3
import time
from contextlib import closing

import pytest

from ppia_agent.sources.base import SourceFault
from ppia_agent.sources.browser import Browser
from ppia_agent.sources.snapshot import snapshot
from tests.support.browsers import RESTLESS, browse, browsing
from tests.support.sources import SET, detail_of, fault_of, sampler_of, values_of

HOSTS = ["news.test", "xn--bcher-kva.test", "news.test", "redirect.test", "news.test", "xn--bcher-kva.test"]


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_CONFIG_HOME", raising=False)
    return tmp_path


# Moves the visit that opened each page to eight days ago, and leaves what the pages did by themselves.
AGE_THE_OPENINGS = {
    "chromium": """UPDATE visits SET visit_time = visit_time - 8 * 86400000000 WHERE id IN (
        SELECT min(visits.id) FROM visits JOIN urls ON urls.id = visits.url
        GROUP BY substr(urls.url, instr(urls.url, '/page/'), 38))""",
    "firefox": """UPDATE moz_historyvisits SET visit_date = visit_date - 8 * 86400000000 WHERE id IN (
        SELECT min(moz_historyvisits.id) FROM moz_historyvisits JOIN moz_places ON moz_places.id = place_id
        GROUP BY substr(url, instr(url, '/page/'), 38))""",
}


@pytest.mark.parametrize("browser", ["chromium", "firefox"])
async def test_a_running_browser_is_read_whole_and_no_page_counts_by_itself(browser, home):
    sampler = sampler_of(kind="browser")
    with browsing(browser, home, [*HOSTS, *RESTLESS, "script.test", "gone.test"]) as history:
        assert {"news.test", "bücher.test"} <= set(await values_of(sampler))
        assert detail_of(sampler).startswith(str(history))
        with closing(sqlite3.connect(f"file:{history}?mode=ro", timeout=0, uri=True)) as plain:  # noqa: SIM117
            with pytest.raises(sqlite3.OperationalError, match="locked"):
                plain.execute("SELECT * FROM sqlite_master")
        copy = home / "copy"
        with closing(snapshot(history)) as database:
            copy.write_bytes(database.serialize())

    with closing(sqlite3.connect(copy)) as database, database:
        if browser == "firefox":
            # One visit in a thousand falls on a whole millisecond, and looks synced. All would, if times were rounded.
            rounded = "UPDATE moz_historyvisits SET visit_date = visit_date + 1 WHERE visit_date % 1000 = 0"
            assert database.execute(rounded).rowcount < 4
    once = dict.fromkeys([*RESTLESS, "landing.test", "forwarded.test"], 1)
    assert counts_of(copy) == {"news.test": 3, "xn--bcher-kva.test": 2, **once}

    with closing(sqlite3.connect(copy)) as database, database:
        database.execute(AGE_THE_OPENINGS[browser])
    # Chromium gives a server's redirect no tab, so the page that it led to is the first of its own.
    assert counts_of(copy).keys() <= {"landing.test"}


def counts_of(history):
    return Browser(path=str(history)).read(time.time() - 7 * 86400, time.time()).counts


async def test_new_visits_show_and_a_swapped_history_leaves_nothing(home, tmp_path_factory):
    sampler = sampler_of(kind="browser")
    history = browse("chromium", home, ["a.test"])
    assert await values_of(sampler) == ["a.test"]
    browse("chromium", home, ["b.test"])
    assert await values_of(sampler) == ["b.test", "a.test"]
    shutil.copy2(browse("chromium", tmp_path_factory.mktemp("other"), ["c.test"]), history)
    assert await values_of(sampler) == ["c.test"]


def visit(url, days, kind=1, follows=0, rounded=False, title="Page"):
    """A visit in Firefox, `days` ago. It `follows` the visit with that place in the history, counted from 1."""
    microseconds = int((time.time() - days * 86400) * 1000) * 1000 + (not rounded)
    return url, title, microseconds, kind, follows


def invent_history(path, *visits):
    """A Firefox history. Each visit is the arguments of `visit`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("PRAGMA synchronous = OFF")
        database.execute("CREATE TABLE moz_places (id, url, title, hidden, frecency)")
        database.execute("CREATE TABLE moz_historyvisits (id, place_id, visit_date, visit_type, from_visit)")
        for number, arguments in enumerate(visits, 1):
            url, title, *rest = visit(*arguments)
            database.execute("INSERT INTO moz_places VALUES (?, CAST(? AS TEXT), ?, 0, 1)", (number, url, title))
            database.execute("INSERT INTO moz_historyvisits VALUES (?, ?, ?, ?, ?)", (number, number, *rest))
    return path


def test_a_host_counts_once_in_a_trail_that_a_person_started_in_the_window(home):
    history = invent_history(
        home / "places.sqlite",
        ("http://ping.test", 9),
        ("http://pong.test", 6, 1, 1),
        ("http://ping.test", 5, 1, 2),
        ("http://typed.test", 4, 2, 3),
        ("http://linked.test", 3, 1, 4),
        ("http://typed.test", 2, 1, 5),
        ("http://hop.test", 1, 1, 6),
        ("http://landing.test", 1 - 0.2 / 86400, 1, 7),
    )
    assert counts_of(history) == {"typed.test": 1, "linked.test": 1, "landing.test": 1}


async def test_the_window_the_history_and_bad_rows(home):
    bad = ["http://[", None, "file://host/etc", "about:config"]
    visits = [("https://me:pw@A.test:8443/x?y", 1), (b"http://b.test/\xff", 2), ("http://old.test", 30)]
    visits += [("http://ancient.test", 100), ("http://reload.test", 1, 9), ("http://future.test", -1)]
    invent_history(home / "profile/places.sqlite", *visits, *((url, 1) for url in bad))
    sampler = sampler_of(kind="browser", path="~/profile")
    assert await values_of(sampler) == ["a.test", "b.test"]
    assert await sampler.history({"it": SET}) == {"it": ["a.test", "b.test", "old.test"]}


def test_every_place_is_searched_and_the_chosen_history_is_named(home):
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
    assert detail.endswith("the most used of 15 histories")
    assert Browser(browser="firefox").read(0, time.time()).counts == {"5.test": 1}


def test_the_choice_follows_the_visits_and_not_the_files_times(home):
    daily = invent_history(home / ".mozilla/firefox/a/places.sqlite", *[("http://daily.test", 2)] * 3)
    os.utime(daily, (1, 1))
    invent_history(home / ".librewolf/a/places.sqlite", *[("http://former.test", 30)] * 9)
    invent_history(home / ".mozilla/firefox/b/places.sqlite", ("http://once.test", 0), *[("about:blank", 0)] * 9)
    (home / ".mozilla/firefox/b/History").write_text("damaged" * 99)
    counts, detail = Browser().read(time.time() - 7 * 86400, time.time())
    assert counts == {"daily.test": 3}
    assert detail == f"{daily}, the most used of 4 histories; unreadable histories skipped: 1"


async def test_a_change_in_any_history_is_noticed(home):
    invent_history(home / ".librewolf/b/places.sqlite", ("http://first.test", 1))
    sampler = sampler_of(kind="browser")
    assert await values_of(sampler) == ["first.test"]
    invent_history(home / ".librewolf/c/places.sqlite", *[("http://second.test", 2)] * 2)
    assert await values_of(sampler) == ["second.test"]


def test_only_visits_made_in_this_chromium_count(home):
    """A real history, in which all but two visits are then marked as Chromium marks them."""
    marks = {
        "synced": "INSERT INTO visit_source (id, source) VALUES (:visit, 0)",
        "extension": "INSERT INTO visit_source (id, source) VALUES (:visit, 2)",
        "imported": "INSERT INTO visit_source (id, source) VALUES (:visit, 3)",
        "phone": "UPDATE visits SET originator_cache_guid = 'phone' WHERE id = :visit",
        "numbered": "UPDATE visits SET originator_visit_id = 7 WHERE id = :visit",
        "keyword": "UPDATE visits SET transition = transition & ~0xFF | 10 WHERE id = :visit",
        "hidden": "UPDATE urls SET hidden = 1 WHERE id = (SELECT url FROM visits WHERE id = :visit)",
        "missing": "UPDATE context_annotations SET response_code = 404 WHERE visit_id = :visit",
        "browsed": "INSERT INTO visit_source (id, source) VALUES (:visit, 1)",
        "sent": "UPDATE visits SET is_known_to_sync = 1, originator_cache_guid = NULL WHERE id = :visit",
    }
    history = browse("chromium", home, [f"{name}.test" for name in marks])
    with closing(sqlite3.connect(history)) as database, database:
        for name, mark in marks.items():
            find = "SELECT visits.id FROM visits JOIN urls ON urls.id = visits.url WHERE urls.url LIKE ?"
            (visit,) = database.execute(find, [f"http://{name}.test/%"]).fetchone()
            assert database.execute(mark, {"visit": visit}).rowcount == 1
    assert Browser().read(0, time.time()).counts == {"browsed.test": 1, "sent.test": 1}


def test_an_older_chromium_without_those_columns(home):
    with closing(sqlite3.connect(home / "History")) as database, database:
        database.execute("CREATE TABLE urls (id, url)")
        database.execute("CREATE TABLE visits (id, url, visit_time, transition, from_visit)")
        database.execute("INSERT INTO urls VALUES (1, 'http://a.test')")
        database.execute("INSERT INTO visits VALUES (1, 1, ?, 0x30000001, 0)", [int((time.time() + 11644473600) * 1e6)])
    assert Browser(path=str(home)).read(0, time.time()).counts == {"a.test": 1}


def test_visits_that_firefox_synced_or_imported_do_not_count_and_status_says_so(home):
    phone = ("http://phone.test", 1, 2, 0, True)
    local_by_chance_rounded = ("http://linked.test", 1, 1, 1, True)
    invent_history(home / "a/places.sqlite", ("http://here.test", 2), local_by_chance_rounded, phone)
    assert counts_of(home / "a") == {"here.test": 1, "linked.test": 1}
    stolen = invent_history(home / "b/places.sqlite", *[phone] * 5)
    assert Browser(path=str(stolen)).read(0, time.time()) == ({}, f"{stolen}; synced or imported visits skipped: 5")


SIGNED_IN = 'user_pref("services.sync.username", "secret@x.test");\n'


@pytest.mark.parametrize(
    ("preferences", "syncs"),
    [
        (SIGNED_IN, True),
        (SIGNED_IN + 'user_pref("services.sync.engine.tabs", false);', True),
        (SIGNED_IN + 'user_pref("services.sync.engine.history", false);', False),
        ('user_pref("services.sync.username", "");', False),
        ("// " + SIGNED_IN, False),
    ],
)
def test_a_browser_that_rounds_its_own_times_keeps_its_history_unless_it_syncs(home, preferences, syncs):
    trail = [("http://a.test", 5 - number, 1, number, True) for number in range(4)]
    history = invent_history(home / "places.sqlite", *trail)
    history.with_name("prefs.js").write_bytes(b"// caf\xe9\n" + preferences.encode())
    if syncs:
        with pytest.raises(SourceFault, match="switch off History") as fault:
            counts_of(history)
        assert "secret" not in str(fault.value)
    else:
        assert counts_of(history) == {"a.test": 1}


@pytest.mark.parametrize(
    ("content", "message"), [(None, "found no history"), (b"secret" * 999, "damaged"), (b"", "not a browser's history")]
)
async def test_an_unusable_history_says_why(home, content, message):
    if content is not None:
        (home / "History").write_bytes(content)
    assert message in await fault_of(sampler_of(kind="browser", path="~/History"))
