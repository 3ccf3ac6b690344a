"""Where browsers keep their histories."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

from ppia.errors import BadInput
from ppia.inputs.text import read_text
from ppia_agent.sources.base import config_home
from ppia_agent.sources.snapshot import parts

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
_NOBODYS = ("System Profile", "Guest Profile")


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
        if profile.name not in _NOBODYS:
            # Unlike Path.is_file, this takes a folder that may not be entered for a no.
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
    for name, places in _BROWSERS.items():
        if only in (None, name):
            for folder in filter(os.path.isdir, _folders(places)):
                yield from histories_at(folder)


def last_written(history: Path) -> float:
    """A running Firefox writes only to the log."""
    times = [0.0]
    for path in parts(history):
        with suppress(OSError):
            if (status := path.stat()).st_size:
                times.append(status.st_mtime)
    return max(times)
