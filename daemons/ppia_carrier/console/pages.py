"""What each page shows. A function here reads the store at one moment, and names a template for what it found.

No page reads more rows than it shows, except to count them in the database, so a large fleet makes none of them slow.
"""

import time
from collections.abc import Callable, Mapping
from http import HTTPStatus
from typing import Any, NamedTuple

from sqlalchemy import Connection

from ppia.common.clock import describe_duration
from ppia.decisions.judgement import DAY
from ppia.errors import BadInput, PpiaError, printable
from ppia_carrier.console.chart import lay_out
from ppia_carrier.events import DUE_WORDS, TYPES
from ppia_carrier.operations import fleet as fleet_operations
from ppia_carrier.operations import profiles, scores
from ppia_carrier.operations.site import Site
from ppia_carrier.store import alarms, deliveries, desks, devices, due, events, invitations, policies

ROWS = 50
FIRST_ROWS = 6  # of each kind, on the first page
_LATE_SECONDS = 120


class Visit(NamedTuple):
    site: Site
    session: str
    given: Mapping[str, str]  # the query, the form and the parts of the path
    now: float

    @property
    def silent_since(self) -> float:
        return self.now - self.site.config.silent_seconds

    def text(self, name: str) -> str:
        return printable(self.given.get(name, "").strip(), 255)

    def number(self, name: str) -> int:
        """0 if it is missing, or is no number."""
        text = self.text(name)
        return int(text) if text.isascii() and text.isdecimal() and len(text) <= 15 else 0


class Page(NamedTuple):
    template: str
    values: dict[str, Any]
    status: int = HTTPStatus.OK


class Done(NamedTuple):
    """A form has done its work. The browser is sent on to a page, which says so."""

    words: str
    then: str


View = Callable[[Visit], Page | Done]


def ago(at: float, now: float) -> str:
    return "just now" if now - at < 120 else f"{describe_duration(now - at)} ago"


def minute(at: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(at))


def day_ago(at: float, now: float) -> str:
    """For a time that a check may have set. To the minute, it would show whether somebody is typing."""
    return "in the last day" if now - at < DAY else ago(at, now)


def message(title: str, words: str, status: int) -> Page:
    return Page("message.html", {"title": title, "words": words}, status)


def failure(error: PpiaError) -> Page:
    status = HTTPStatus.BAD_REQUEST if isinstance(error, BadInput) else HTTPStatus.SERVICE_UNAVAILABLE
    return message("That did not work", f"{str(error)[:1].upper()}{str(error)[1:]}.", status)


def not_found(visit: Visit) -> Page:
    return message("Not found", "There is no such page or device.", HTTPStatus.NOT_FOUND)


def _unfinished(visit: Visit, connection: Connection, states: list[str], limit: int, offset: int = 0) -> list[Any]:
    found = invitations.unfinished(connection, visit.now, visit.silent_since, states, limit, offset)
    return [
        (each, fleet_operations.why_unfinished(each, visit.now, visit.site.config.silent_seconds)) for each in found
    ]


def _to_approve(visit: Visit, connection: Connection, device_id: str, name: str) -> tuple[desks.Desk, profiles.Review]:
    [desk] = desks.find(connection, visit.silent_since, ids=[device_id])
    [this] = devices.matching(connection, device_id)
    [review] = (each for each in profiles.reviews(connection, this) if each.name == name)
    return desk, review


def _due(visit: Visit, connection: Connection) -> list[tuple[desks.Desk, str]]:
    reasons = due.first(connection, visit.site.config.renew_after, FIRST_ROWS)
    by_id = {desk.device: desk for desk in desks.find(connection, visit.silent_since, ids=reasons)}
    return [(by_id[device_id], DUE_WORDS[reason]) for device_id, reason in reasons.items()]


def attention(visit: Visit) -> Page:
    since, now = visit.silent_since, visit.now
    with visit.site.transaction(write=False) as connection:
        listed = alarms.needing_operator(connection, FIRST_ROWS)
        waiting = desks.unapproved_profiles(connection)
        counts, invited = desks.count(connection, since), invitations.count(connection, now, since)
        theirs = desks.find(connection, since, ids=[alarm.device for alarm in listed])
        backlogs = {
            each.name: deliveries.backlog(connection, each.id, each.types, now) for each in visit.site.config.receivers
        }
        values = {
            "counts": counts,
            "unwatched": sum(counts[name] for name in desks.VERDICT_CONDITIONS),
            "totals": {
                "alarms": alarms.count_needing_operator(connection),
                "waiting": len(waiting),
                "due": due.count(connection, visit.site.config.renew_after),
                "silent": counts["silent"],
                "unprotected": counts["trouble"] + counts["unprotected"],
                "stuck": invited["stuck"] + invited["expired"],
            },
            "alarms": listed,
            "alarm_counts": alarms.count_by_state(connection),
            "desks": {desk.device: desk for desk in theirs},
            "waiting": [_to_approve(visit, connection, *each) for each in waiting[:FIRST_ROWS]],
            "due": _due(visit, connection),
            "silent": desks.find(connection, since, conditions=["silent"], limit=FIRST_ROWS),
            "unprotected": desks.find(connection, since, conditions=["trouble", "unprotected"], limit=FIRST_ROWS),
            "stuck": _unfinished(visit, connection, ["stuck", "expired"], FIRST_ROWS),
            "late": {name: each for name, each in backlogs.items() if now - (each.oldest_at or now) > _LATE_SECONDS},
            "has_receivers": bool(backlogs),
        }
    return Page("attention.html", values)


def _paging(visit: Visit, total: int) -> dict[str, int]:
    last = max(0, (total - 1) // ROWS)
    page = min(visit.number("page"), last)
    return {"page": page, "last": last, "total": total, "first": page * ROWS, "end": min(total, (page + 1) * ROWS)}


def _chosen(visit: Visit, name: str, known: tuple[str, ...]) -> list[str]:
    return [each for each in known if each in visit.text(name).split(",")]


def fleet(visit: Visit) -> Page:
    words, chosen = " ".join(visit.text("q").split()[:5]), _chosen(visit, "condition", desks.CONDITIONS)
    with visit.site.transaction(write=False) as connection:
        counts = desks.count(connection, visit.silent_since, words)
        paging = _paging(visit, sum(counts[each] for each in chosen or counts))
        found = desks.find(
            connection, visit.silent_since, conditions=chosen, words=words, limit=ROWS, offset=paging["first"]
        )
    return Page("fleet.html", {"desks": found, "counts": counts, "q": words, "chosen": chosen, "paging": paging})


def _device_page(template: str, visit: Visit, more: Callable[[Connection, devices.Device], dict[str, Any]]) -> Page:
    with visit.site.transaction(write=False) as connection:
        if not (found := desks.find(connection, visit.silent_since, ids=[visit.text("device")])):
            return not_found(visit)
        theirs = list(devices.matching(connection, found[0].user))
        [this] = (each for each in theirs if each.id == found[0].device)
        others = [each for each in theirs if each is not this and each.revoked_at is None]
        return Page(template, {"desk": found[0], "device": this, "others": others} | more(connection, this))


def device(visit: Visit) -> Page:
    def details(connection: Connection, this: devices.Device) -> dict[str, Any]:
        policy = this.policy(policies.load_shape(connection, this.policy_id))
        features = scores.of_device(visit.site, connection, this, policy)
        tally = this.tally
        current = policies.in_force(connection) or policy
        return {
            "due": [DUE_WORDS[each] for each in this.why_due(policy.shape, current, visit.site.config.renew_after)],
            "features": [(each, lay_out(each)) for each in features],
            "readiness": features[0].readiness,
            "has_watch": bool(policy.rule.watch),
            "further": profiles.reviews(connection, this),
            "locked_for": max(tally.strikes.locked_for(visit.now), tally.watch_strikes.locked_for(visit.now)),
            "failures": tally.failures.total(visit.now) + tally.watch_failures.total(visit.now),
            "alarms": alarms.of_device(connection, this.id),
            "events": events.newest(connection, ROWS // 2, device=this.id),
        }

    return _device_page("device.html", visit, details)


def confirm_revocation(visit: Visit) -> Page:
    return _device_page("revoke.html", visit, lambda connection, this: {})


def list_invitations(visit: Visit) -> Page:
    chosen = _chosen(visit, "state", invitations.STATES)
    with visit.site.transaction(write=False) as connection:
        counts = invitations.count(connection, visit.now, visit.silent_since)
        paging = _paging(visit, sum(counts[each] for each in chosen or counts))
        found = _unfinished(visit, connection, chosen or list(counts), ROWS, paging["first"])
    values = {"invitations": found, "counts": counts, "chosen": chosen, "paging": paging, "name": visit.text("name")}
    return Page("invitations.html", values | {"problem": None, "expires": "24h"})


def list_events(visit: Visit) -> Page:
    kind, of_device = next(iter(_chosen(visit, "type", TYPES)), ""), visit.text("device")
    with visit.site.transaction(write=False) as connection:
        found = events.newest(connection, ROWS + 1, device=of_device, kind=kind, before=visit.number("before"))
    values = {"events": found[:ROWS], "has_more": len(found) > ROWS, "type": kind, "device": of_device, "types": TYPES}
    return Page("events.html", values)


PAGES: dict[str, View] = {
    "/": attention,
    "/fleet": fleet,
    "/devices/{device}": device,
    "/devices/{device}/revoke": confirm_revocation,
    "/invitations": list_invitations,
    "/events": list_events,
}
