"""The `browser` source: the hosts that a person visits, from the history of Firefox or a browser built on Chromium.

Only visits that the person chose to make on this device should count. One that was synced from the owner's phone, or
that an open tab made by itself, would vouch for whoever has stolen the laptop. `visits` tells them apart.

Profiles are looked for wherever a native, Snap or Flatpak browser keeps them. `snapshot` reads a history while its
browser is running.
"""

import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Literal, NamedTuple, Self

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
from ppia_agent.sources.visits import Tally, chromium_visits, firefox_rounds_times, firefox_visits, has_column, tally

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


def _tally(history: Path, since: float, until: float) -> Tally:
    try:
        with closing(snapshot(history)) as database:
            if has_column(database, "visits", "visit_time"):
                return tally(chromium_visits(database, since, until))
            if not has_column(database, "moz_historyvisits", "visit_date"):
                raise SourceFault(f"{history} is not a browser's history; name a places.sqlite or a History file")
            rounds = firefox_rounds_times(database, since, until)
            if rounds and firefox_syncs_history(history.parent):
                raise SourceFault(
                    f"{history} has only rounded times, so visits made here look like those from other devices; "
                    "switch off History in the browser's sync settings"
                )
            return tally(firefox_visits(database, since, until, all_local=rounds))
    except sqlite3.Error:
        raise SourceFault(f"{history} is damaged or not a history; restart the browser, or set path") from None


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
        tallies: dict[Path, Tally] = {}
        faults = []
        # A file that has not changed since the span began holds no visit in it, so it need not be loaded.
        for history in [history for history in histories if last_changed(history) >= since] or histories[:1]:
            try:
                tallies[history] = _tally(history, since, until + CLOCK_SLACK)
            except SourceFault as fault:
                faults.append(fault)
        if faults and not any(each.hosts for each in tallies.values()):
            raise faults[0]
        chosen = max(tallies, key=lambda history: (tallies[history].hosts.total(), tallies[history].latest))
        detail = str(chosen) + (f", the most used of {len(histories)} histories" if len(histories) > 1 else "")
        detail += skipped(len(faults), "unreadable histories")
        detail += skipped(tallies[chosen].foreign, "synced or imported visits")
        return Observation(tallies[chosen].hosts, detail)
