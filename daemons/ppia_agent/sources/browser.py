"""The `browser` source: the hosts that a person visits, from the history of Firefox or a browser built on Chromium.

Only visits that the person chose to make on this device should count. A visit that was synced from the owner's phone
would vouch for whoever has stolen the laptop. Chromium marks those, and they are left out. Firefox does not, so the
source warns when Firefox syncs its history.

Profiles are looked for wherever a native, Snap or Flatpak browser keeps them. `snapshot` reads a history while its
browser is running.
"""

import os
import re
import sqlite3
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Literal, NamedTuple, Self
from urllib.parse import urlsplit

from msgspec.structs import replace

from ppia.errors import BadInput
from ppia.inputs.text import read_text
from ppia_agent.sources.base import (
    CLOCK_SLACK,
    Observation,
    RecordedSource,
    SourceFault,
    absolute,
    config_home,
    skipped,
)
from ppia_agent.sources.snapshot import database_files, snapshot

BrowserName = Literal["firefox", "librewolf", "chromium", "chrome", "brave", "edge", "vivaldi", "opera"]


class _Places(NamedTuple):
    folders: tuple[str, ...]  # patterns below a home or a configuration folder
    snap: str
    flatpak: str


_BROWSERS: dict[BrowserName, _Places] = {
    "firefox": _Places((".mozilla/firefox*", "mozilla/firefox*"), "firefox", "org.mozilla.firefox"),
    "librewolf": _Places((".librewolf", "librewolf/librewolf"), "librewolf", "io.gitlab.librewolf-community"),
    "chromium": _Places(("chromium",), "chromium", "org.chromium.Chromium"),
    "chrome": _Places(("google-chrome*",), "google-chrome", "com.google.Chrome"),
    "brave": _Places(("BraveSoftware/Brave-Browser*",), "brave", "com.brave.Browser"),
    "edge": _Places(("microsoft-edge*",), "microsoft-edge", "com.microsoft.Edge"),
    "vivaldi": _Places(("vivaldi*",), "vivaldi", "com.vivaldi.Vivaldi"),
    "opera": _Places(("opera*",), "opera", "com.opera.Opera"),
}
_FILE_NAMES = ("places.sqlite", "History")
_IMPERSONAL_PROFILES = ("System Profile", "Guest Profile")
_SYNC_PREFERENCE = re.compile(rb"""(?m)^\s*user_pref\(\s*["']services\.sync\.([\w.]+)["']\s*,\s*(.*?)\s*\)\s*;""")


def _listed_profiles(folder: Path) -> list[Path]:
    """Firefox's profiles.ini can name a profile anywhere."""
    with suppress(BadInput):
        return [folder / path.strip() for path in re.findall("(?m)^Path=(.+)", read_text(folder / "profiles.ini"))]
    return []


def histories_at(place: Path) -> Iterator[Path]:
    """The history files at a path that is one, a profile, or a folder of profiles."""
    if place.is_file():
        yield place
        return
    for profile in (place, *place.glob("*"), *_listed_profiles(place)):
        if profile.name not in _IMPERSONAL_PROFILES:
            # Unlike Path.is_file, this answers False where permission is denied, and does not raise.
            yield from filter(os.path.isfile, (profile / name for name in _FILE_NAMES))


def _folders(places: _Places) -> Iterator[Path]:
    home = Path.home()
    snap, flatpak = home / "snap" / places.snap, home / ".var/app" / places.flatpak
    bases = [config_home(), flatpak, flatpak / "config"]
    for own_home in (home, snap / "common", snap / "current"):
        bases += [own_home, own_home / ".config"]
    for base in filter(os.path.isdir, bases):
        for pattern in places.folders:
            yield from base.glob(pattern)


def installed_histories(only: BrowserName | None) -> Iterator[Path]:
    """The history files of every profile of one browser, or of all browsers."""
    for name, places in _BROWSERS.items():
        if only in (None, name):
            for folder in filter(os.path.isdir, _folders(places)):
                yield from histories_at(folder)


def last_changed(history: Path) -> float:
    """When a history's files last changed. Copying can keep a file's old mtime, but not its ctime."""
    times = [0.0]
    for path in database_files(history):
        with suppress(OSError):
            status = path.stat()
            times += [status.st_mtime, status.st_ctime]
    return max(times)


def firefox_syncs_history(profile: Path) -> bool:
    """Whether a profile is signed in to Firefox Sync, which includes the history unless that is switched off."""
    preferences: dict[bytes, bytes] = {}
    for path in filter(os.path.isfile, (profile / "prefs.js", profile / "user.js")):  # the second overrides the first
        with suppress(OSError):
            preferences.update(_SYNC_PREFERENCE.findall(path.read_bytes()))
    return bool(preferences.get(b"username", b"").strip(b"\"'")) and preferences.get(b"engine.history") != b"false"


_SYNC_WARNING = (
    "; warning: Firefox Sync is on, so visits made on other devices count here and can vouch for a thief;"
    " switch off History in Firefox's sync settings"
)

# Each query gives a URL, its number of visits between two times, and the time of the last. The latest URL comes first.
# Firefox marks the sources of redirects as hidden. Types 4, 7, 8 and 9 are embed, download, framed link and reload.
_FIREFOX_QUERY = """
    SELECT url, count(*), max(visit_date) FROM moz_historyvisits JOIN moz_places ON moz_places.id = place_id
    WHERE visit_date BETWEEN ? AND ? AND visit_type NOT IN (4, 7, 8, 9) AND NOT hidden
    GROUP BY place_id ORDER BY 3 DESC"""
# The bit 0x20000000 marks the end of a chain of redirects. Types 3 and 4 are frames, and 8 is a reload. Type 10 is an
# extra visit that Chromium makes up for a search engine's home page, and does not show in its own history.
_CHROMIUM_QUERY = """
    SELECT urls.url, count(*), max(visit_time) FROM visits JOIN urls ON urls.id = visits.url
    WHERE visit_time BETWEEN ? AND ? AND transition & 0x20000000 AND (transition & 0xFF) NOT IN (3, 4, 8, 10) {}
    GROUP BY urls.id ORDER BY 3 DESC"""
# Further conditions, each with the column that it needs. Older versions of Chromium lack some of them.
_CHROMIUM_CONDITIONS = {
    # Source 1 is "browsed", and usually has no row. The others are sync, extensions, imports and automation.
    ("visit_source", "source"): "visits.id NOT IN (SELECT id FROM visit_source WHERE source != 1)",
    # These name the device that a synced visit was made on, and its number there.
    ("visits", "originator_cache_guid"): "coalesce(originator_cache_guid, '') = ''",
    ("visits", "originator_visit_id"): "coalesce(originator_visit_id, 0) = 0",
    ("urls", "hidden"): "NOT coalesce(urls.hidden, 0)",
    ("context_annotations", "response_code"): (
        "visits.id NOT IN (SELECT visit_id FROM context_annotations WHERE response_code = 404)"
    ),
}
_CHROMIUM_EPOCH = -11_644_473_600  # the year 1601 as a Unix time; Firefox counts from 1970


class _Visits(NamedTuple):
    history: Path
    hosts: Counter[str]
    latest: float  # the Unix time of the last visit that counted


def _host(url: object) -> str | None:
    with suppress(ValueError):
        if isinstance(url, bytes) and (address := urlsplit(url.decode(errors="replace"))).scheme in ("http", "https"):
            return address.hostname
    return None


def _query_and_epoch(database: sqlite3.Connection, history: Path) -> tuple[str, int]:
    """The query for this browser's tables, and the Unix time from which they count microseconds."""

    def has(table: str, column: str) -> bool:
        return bool(database.execute("SELECT 1 FROM pragma_table_info(?) WHERE name = ?", (table, column)).fetchall())

    if has("moz_historyvisits", "visit_date"):
        return _FIREFOX_QUERY, 0
    if has("visits", "visit_time"):
        conditions = (f"AND {condition}" for needed, condition in _CHROMIUM_CONDITIONS.items() if has(*needed))
        return _CHROMIUM_QUERY.format(" ".join(conditions)), _CHROMIUM_EPOCH
    raise SourceFault(f"{history} is not a browser's history; name a places.sqlite or a History file")


def _visits(history: Path, since: float, until: float) -> _Visits:
    hosts: Counter[str] = Counter()
    latest = 0.0
    try:
        with closing(snapshot(history)) as database:
            query, epoch = _query_and_epoch(database, history)
            database.text_factory = bytes  # otherwise one URL that is not UTF-8 would end the query
            for url, visits, last in database.execute(query, [int((time - epoch) * 1e6) for time in (since, until)]):
                if host := _host(url):
                    hosts[host] += visits
                    latest = max(latest, epoch + last / 1e6)
    except sqlite3.Error:
        raise SourceFault(f"{history} is damaged or not a history; restart the browser, or set path") from None
    return _Visits(history, hosts, latest)


class Browser(RecordedSource, frozen=True, kw_only=True, tag="browser"):
    browser: BrowserName | None = None
    path: str | None = None

    def resolved(self, feature: str, folder: Path) -> Self:
        if self.path is None:
            return self
        if self.browser:
            raise BadInput("browser and path both choose the history; keep one")
        return replace(self, path=absolute(self.path, folder))

    def _histories(self) -> list[Path]:
        found = histories_at(Path(self.path)) if self.path else installed_histories(self.browser)
        return sorted({path.resolve() for path in found})

    def files(self) -> list[Path]:
        return [file for history in self._histories() for file in database_files(history)]

    def read(self, since: float, until: float) -> Observation:
        """The visits in the history that has the most of them in this span."""
        histories = sorted(self._histories(), key=last_changed, reverse=True)
        if not histories:
            where = f"at {self.path}" if self.path else f"of {self.browser or 'any browser'} in {Path.home()}"
            raise SourceFault(f"found no history {where}; browse once, or set path to the browser's profile folder")
        candidates, faults = [], []
        # A file that has not changed since the span began holds no visit in it, so it need not be loaded.
        for history in [history for history in histories if last_changed(history) >= since] or histories[:1]:
            try:
                candidates.append(_visits(history, since, until + CLOCK_SLACK))
            except SourceFault as fault:
                faults.append(fault)
        if faults and not any(candidate.hosts for candidate in candidates):
            raise faults[0]
        chosen = max(candidates, key=lambda candidate: (candidate.hosts.total(), candidate.latest))
        detail = str(chosen.history) + (f", the most used of {len(histories)} histories" if len(histories) > 1 else "")
        warning = _SYNC_WARNING if firefox_syncs_history(chosen.history.parent) else ""
        return Observation(chosen.hosts, detail + skipped(len(faults), "unreadable histories") + warning)
