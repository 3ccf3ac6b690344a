"""Which visits in a browser's database show that a person was at this device.

Neither Firefox nor Chromium records whether a click or a script led from one page to the next. They do record what a
person alone can do: type an address, choose a bookmark, or open a tab. Such a visit starts a *trail*, which every visit
that follows from it joins. A host counts once in a trail, and only if the trail started in the span that is read. So a
page that keeps itself busy counts once, and no longer than the visit that opened it.
"""

import sqlite3
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import urlsplit


class Visit(NamedTuple):
    number: int
    url: bytes | None
    time: float  # Unix time
    follows: int | None  # the number of the visit that led here
    starts_trail: bool
    is_local: bool  # it was made in this browser, and not synced or imported
    is_shown: bool  # it is no frame, reload, error or hop of a redirect


class Tally(NamedTuple):
    hosts: Counter[str]  # the latest comes first
    latest: float  # the Unix time of the last visit that counted
    foreign: int  # how many visits were not local


def _host(url: bytes) -> str | None:
    with suppress(ValueError):
        address = urlsplit(url.decode(errors="replace"))
        if address.scheme in ("http", "https"):
            return address.hostname
    return None


def tally(visits: Iterable[Visit]) -> Tally:
    """Count the visits of one span, given in the order in which they were recorded."""
    trail_of_visit: dict[int, set[str] | None] = {}  # a trail is the hosts that have counted in it
    trail_of_page: dict[bytes, set[str] | None] = {}
    counted: list[tuple[float, str]] = []
    foreign = 0
    for visit in visits:
        if not visit.is_local:
            foreign += 1
            continue
        page = (visit.url or b"").partition(b"#")[0]
        trail: set[str] | None
        if visit.starts_trail:
            trail = set()
        elif visit.follows:
            trail = trail_of_visit.get(visit.follows)
        else:
            trail = trail_of_page.get(page)
        trail_of_visit[visit.number] = trail
        trail_of_page[page] = trail
        if trail is not None and visit.is_shown and (host := _host(page)) and host not in trail:
            trail.add(host)
            counted.append((visit.time, host))
    counted.sort(reverse=True)
    latest = counted[0][0] if counted else 0.0
    return Tally(Counter(host for _, host in counted), latest, foreign)


def has_column(database: sqlite3.Connection, table: str, column: str) -> bool:
    return bool(database.execute("SELECT 1 FROM pragma_table_info(?) WHERE name = ?", (table, column)).fetchall())


# Firefox's types of visit: 1 link, 2 typed, 3 bookmark, 4 embed, 7 download, 8 framed link and 9 reload.
# - A link that follows nothing came from another program, unless it has a fragment: a page that changes its own
#   fragment is recorded in the same way.
# - Firefox times its own visits in microseconds. Sync and imports keep milliseconds, and no earlier visit. One in a
#   thousand of the visits that start a trail looks the same, and is lost.
# - The hops of a server's redirect are hidden, and an error page has a frecency of 0. A script's redirect has no mark,
#   so a page is taken for one if it led on within a second, or led on and has no title.
_FIREFOX_VISITS = """
    SELECT visit.id, CAST(url AS BLOB), visit_date / 1e6, from_visit,
        visit_type IN (2, 3) OR (visit_type = 1 AND NOT from_visit AND NOT instr(url, '#')),
        :all_local OR from_visit OR visit_date % 1000,
        visit_type NOT IN (4, 7, 8, 9) AND NOT hidden AND frecency != 0 AND NOT EXISTS (
            SELECT 1 FROM moz_historyvisits AS next WHERE next.from_visit = visit.id AND next.visit_type = 1
            AND (next.visit_date - visit.visit_date < 1e6 OR title IS NULL))
    FROM moz_historyvisits AS visit JOIN moz_places ON moz_places.id = place_id
    WHERE visit_date BETWEEN :since * 1e6 AND :until * 1e6 ORDER BY visit.id"""
_FIREFOX_ROUNDS = """
    SELECT count(*) >= 3 AND NOT max(visit_date % 1000) FROM moz_historyvisits
    WHERE from_visit AND visit_date BETWEEN ? * 1e6 AND ? * 1e6"""


def firefox_rounds_times(database: sqlite3.Connection, since: float, until: float) -> bool:
    """Whether even visits that are surely local have whole milliseconds, so that synced ones look no different."""
    return bool(database.execute(_FIREFOX_ROUNDS, (since, until)).fetchone()[0])


def firefox_visits(database: sqlite3.Connection, since: float, until: float, *, all_local: bool) -> Iterable[Visit]:
    rows = database.execute(_FIREFOX_VISITS, {"since": since, "until": until, "all_local": all_local})
    return map(Visit._make, rows)


# The low byte of Chromium's transition is the type: 0 link, 1 typed, 2 bookmark, 3 and 4 frames, 5 and 9 search,
# 6 start page, 7 form, 8 reload or restored tab, and 10 an extra visit that it makes up for a search engine's home
# page. The bit 0x01000000 marks back and forward, 0x20000000 the end of a chain of redirects, and 0x40000000 a page's
# own redirect.
_CHROMIUM_VISITS = """
    WITH steps AS ({steps})
    SELECT visits.id, CAST(urls.url AS BLOB), visit_time / 1e6 + :epoch, coalesce(steps.previous, from_visit),
        NOT transition & 0x41000000 AND (transition & 0xFF IN (1, 2, 5, 6, 9)
            OR (transition & 0xFF IN (0, 7) AND NOT coalesce(steps.previous, from_visit, 0))),
        {is_local},
        transition & 0x20000000 AND transition & 0xFF NOT IN (3, 4, 8, 10) AND {is_shown}
    FROM visits JOIN urls ON urls.id = visits.url LEFT JOIN steps ON steps.visit_id = visits.id
    WHERE visit_time BETWEEN (:since - :epoch) * 1e6 AND (:until - :epoch) * 1e6 ORDER BY visits.id"""
# The visit before, in the same tab, or 0 in a new one. `from_visit` is 0 after `replaceState`, or without a referrer.
_CHROMIUM_STEPS = """
    SELECT visit_id, lag(visit_id, 1, 0) OVER (PARTITION BY tab_id ORDER BY visit_id) AS previous
    FROM context_annotations WHERE tab_id > 0"""
_NO_STEPS = "SELECT NULL AS visit_id, NULL AS previous"
# Conditions, each with the column that it needs. Older versions of Chromium lack some of them.
_CHROMIUM_LOCAL = {
    # Source 1 is "browsed", and usually has no row. The others are sync, extensions, imports and automation.
    ("visit_source", "source"): "visits.id NOT IN (SELECT id FROM visit_source WHERE source != 1)",
    # These name the device that a synced visit was made on, and its number there.
    ("visits", "originator_cache_guid"): "coalesce(originator_cache_guid, '') = ''",
    ("visits", "originator_visit_id"): "coalesce(originator_visit_id, 0) = 0",
}
_CHROMIUM_SHOWN = {
    ("urls", "hidden"): "NOT coalesce(urls.hidden, 0)",
    ("context_annotations", "response_code"): (
        "visits.id NOT IN (SELECT visit_id FROM context_annotations WHERE response_code = 404)"
    ),
}
_CHROMIUM_EPOCH = -11_644_473_600  # the year 1601 as a Unix time


def chromium_visits(database: sqlite3.Connection, since: float, until: float) -> Iterable[Visit]:
    def all_of(conditions: dict[tuple[str, str], str]) -> str:
        usable = [condition for needed, condition in conditions.items() if has_column(database, *needed)]
        return " AND ".join(usable) or "1"

    query = _CHROMIUM_VISITS.format(
        steps=_CHROMIUM_STEPS if has_column(database, "context_annotations", "tab_id") else _NO_STEPS,
        is_local=all_of(_CHROMIUM_LOCAL),
        is_shown=all_of(_CHROMIUM_SHOWN),
    )
    return map(Visit._make, database.execute(query, {"since": since, "until": until, "epoch": _CHROMIUM_EPOCH}))
