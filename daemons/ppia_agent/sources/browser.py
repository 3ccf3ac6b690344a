"""The hosts that a person visits, from the history of Firefox or of a browser built on Chromium."""

import sqlite3
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple, Self
from urllib.parse import urlsplit

from msgspec.structs import replace

from ppia.errors import BadInput
from ppia_agent.sources.base import CLOCK_SLACK, RecordedSource, Seen, SourceFault, absolute
from ppia_agent.sources.browser_profiles import BrowserName, histories_at, installed_histories, last_written
from ppia_agent.sources.snapshot import parts, snapshot


class _Format(NamedTuple):
    epoch: int  # its times count microseconds from this Unix time
    visits: str  # each URL and its visits between two times, the latest first


# Both leave out what the person did not choose to open: frames, reloads, and the hops of a redirect.
_FORMATS = {
    # Firefox hides redirect sources. Types 4, 7, 8 and 9 are embed, download, framed link and reload.
    "moz_historyvisits": _Format(
        0,
        """SELECT url, count(*) FROM moz_historyvisits JOIN moz_places ON moz_places.id = place_id
           WHERE visit_date BETWEEN ? AND ? AND visit_type NOT IN (4, 7, 8, 9) AND NOT hidden
           GROUP BY place_id ORDER BY max(visit_date) DESC""",
    ),
    # Chromium's 0x20000000 ends a redirect chain. Core types 3 and 4 are frames, and 8 is a reload.
    "visits": _Format(
        -11_644_473_600,
        """SELECT urls.url, count(*) FROM visits JOIN urls ON urls.id = visits.url
           WHERE visit_time BETWEEN ? AND ? AND transition & 0x20000000 AND (transition & 0xFF) NOT IN (3, 4, 8)
           GROUP BY urls.id ORDER BY max(visit_time) DESC""",
    ),
}


def _host(url: object) -> str | None:
    with suppress(ValueError):
        if isinstance(url, bytes) and (address := urlsplit(url.decode(errors="replace"))).scheme in ("http", "https"):
            return address.hostname
    return None


def _visited(history: Path, since: float, until: float) -> Counter[str]:
    with closing(snapshot(history)) as database:
        tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
        form = next((form for table, form in _FORMATS.items() if table in tables), None)
        if form is None:
            raise SourceFault(f"{history} is not a browser's history; name a places.sqlite or a History file")
        database.text_factory = bytes  # one URL that is not UTF-8 would end the query
        hosts: Counter[str] = Counter()
        for url, visits in database.execute(form.visits, [int((time - form.epoch) * 1e6) for time in (since, until)]):
            if host := _host(url):
                hosts[host] += visits
        return hosts


class Browser(RecordedSource, frozen=True, kw_only=True, tag="browser"):
    browser: BrowserName | None = None
    path: str | None = None

    def settled(self, feature: str, folder: Path) -> Self:
        if self.path is None:
            return self
        if self.browser:
            raise BadInput("browser and path both choose the history; keep one")
        return replace(self, path=absolute(self.path, folder))

    def _histories(self) -> list[Path]:
        """The freshest first."""
        found = histories_at(Path(self.path)) if self.path else installed_histories(self.browser)
        return sorted(dict.fromkeys(path.resolve() for path in found), key=last_written, reverse=True)

    def files(self) -> list[Path]:
        return [part for history in self._histories()[:1] for part in parts(history)]

    def read(self, since: float, until: float) -> Seen:
        histories = self._histories()
        if not histories:
            where = f"at {self.path}" if self.path else f"of {self.browser or 'any browser'} in {Path.home()}"
            raise SourceFault(f"found no history {where}; browse once, or set path to the browser's profile folder")
        try:
            hosts = _visited(histories[0], since, until + CLOCK_SLACK)
        except sqlite3.Error:
            raise SourceFault(f"{histories[0]} is damaged or not a history; restart the browser, or set path") from None
        others = f", the freshest of {len(histories)} histories" if len(histories) > 1 else ""
        return Seen(hosts, f"{histories[0]}{others}")
