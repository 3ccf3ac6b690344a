"""What has happened in the fleet: its events, the alarms among them, and the enrolments that are not finished."""

import time
from collections.abc import Collection, Iterator
from functools import partial
from typing import Any, NamedTuple

import trio
from sqlalchemy import Connection

from ppia.common.clock import describe_duration, timestamp
from ppia.decisions.alarms import State, Whose
from ppia.errors import BadInput, PpiaError
from ppia_carrier.events import Event, Test
from ppia_carrier.keys import Keys
from ppia_carrier.operations import names, shown_once
from ppia_carrier.operations.history import parse_period
from ppia_carrier.operations.site import Site
from ppia_carrier.store import alarms, audit, events, invitations, sign_ins
from ppia_carrier.store.invitations import Unfinished

_PAGE = 1000
_FOLLOW_SECONDS = 0.5


def list_events(site: Site, after: int, types: Collection[str], *, follow: bool) -> Iterator[Event]:
    """Oldest first. It holds no transaction open while the reader is slow, or between looks."""
    with site.opened():
        while True:
            with site.transaction(write=False) as connection:
                page = events.after(connection, after, types, _PAGE)
            yield from page
            after = page[-1].id if page else after
            if len(page) < _PAGE:
                if not follow:
                    return
                time.sleep(_FOLLOW_SECONDS)


def list_alarms(site: Site, who: str | None, states: Collection[State], since: str | None) -> Iterator[dict[str, Any]]:
    """`by` is the operator who marked an alarm, or the user from whose desk it was reported."""
    start = parse_period(since, None, time.time()).start
    with site.transaction(write=False) as connection:
        for alarm in alarms.matching(connection, names.checked_selection(site, connection, who), states, start):
            incident = alarm.incident
            yield {
                "id": alarm.event_id,
                "user": alarm.user,
                "device": alarm.device,
                "happened": timestamp(incident.began_at),
                "state": incident.state,
                "because": incident.because,
                "by": alarm.user if incident.because == "owner" else incident.marked_by,
                "decided_by": incident.decided_by,
                "lock": incident.lock,
            }


def mark_alarm(site: Site, event_id: int, whose: Whose) -> alarms.Stored:
    """Say who was typing. That settles the owner's alarm, and escalates a stranger's and takes it out of `scores`."""
    now = time.time()
    with site.transaction(write=True) as connection:
        if (alarm := alarms.mark(connection, event_id, whose, site.operator, now)) is None:
            raise BadInput(f"no alarm has the id {event_id}; see 'ppia-carrier alarms'")
        audit.append(connection, now, audit.Mark(event_id, whose), alarm.user, alarm.device)
    return alarm


def send_test(site: Site) -> tuple[Event, dict[str, str | None]]:
    """Send a test event to every receiver, once. Returns it, and by each receiver's name what went wrong, if any."""
    from ppia_carrier.notify.sending import Sender, load_senders
    from ppia_carrier.notify.signal_key import signal_key

    if not (senders := load_senders(site.config)):
        raise BadInput(f"{site.config.path} has no [[notify]] table, so there is nobody to send to")
    results: dict[str, str | None] = {sender.receiver.name: None for sender in senders}

    async def send(sender: Sender) -> None:
        try:
            [answer] = (await sender.send(event, key)).values()
            results[sender.receiver.name] = str(answer) or None
        except PpiaError as error:
            results[sender.receiver.name] = str(error)

    async def send_all() -> None:
        async with trio.open_nursery() as nursery:
            for sender in senders:
                nursery.start_soon(send, sender)

    with site.opened() as database:
        key = partial(signal_key, database, Keys.load(site.config.keys))
        with site.transaction(write=True) as connection:
            event = events.append(connection, time.time(), Test(), None, None)
        trio.run(send_all)
    return event, results


def why_unfinished(invitation: Unfinished, now: float, silent_seconds: float) -> str:
    report = invitation.report
    if report is None:
        return "The invitation expired unused." if invitation.state == "expired" else "No device has reported yet."
    learnt = f"{report.learning or 0}% learnt"
    if invitation.state == "expired":
        return f"The invitation expired with {learnt}."
    if report.trouble:
        return f"{learnt}, and the agent reports: {report.trouble}"
    if invitation.state == "learning":
        return f"{learnt}."
    unheard, stalled = (now - (at or now) for at in (invitation.heard_at, invitation.progressed_at))
    if unheard > silent_seconds:
        return f"{learnt}, and not heard for {describe_duration(unheard)}."
    return f"{learnt}, and no further for {describe_duration(stalled)}."


def list_invitations(site: Site) -> Iterator[dict[str, Any]]:
    now, silent_seconds = time.time(), site.config.silent_seconds
    with site.transaction(write=False) as connection:
        for each in invitations.unfinished(connection, now, now - silent_seconds):
            yield {
                "user": each.user,
                "state": each.state,
                "learning": each.report and each.report.learning,
                "invited": each.created_at and timestamp(each.created_at),
                "expires": timestamp(each.expires_at),
                "host": each.report and each.report.host,
                "last_heard": each.heard_at and timestamp(each.heard_at),
                "note": why_unfinished(each, now, silent_seconds),
            }


class ConsoleLink(NamedTuple):
    link: str
    expires: str


def console_link(site: Site, display: shown_once.Display[ConsoleLink]) -> None:
    """Show a link that signs one browser in as this operator, once."""
    if site.config.console is None:
        raise BadInput(f'the console is off; set console = "127.0.0.1:7446" in {site.config.path}, and restart')
    page = f"{site.config.console_url}/sign-in?token="

    def create(connection: Connection) -> ConsoleLink:
        now = time.time()
        token = sign_ins.create_link(connection, site.operator, now)
        return ConsoleLink(page + token, timestamp(now + sign_ins.LINK_SECONDS))

    def withdraw(connection: Connection, made: ConsoleLink) -> None:
        sign_ins.end(connection, made.link.removeprefix(page))

    shown_once.issue(site, create, withdraw, display)


def sign_everybody_out(site: Site) -> int:
    """Returns the number of sessions and unused links that are now void."""
    with site.transaction(write=True) as connection:
        return sign_ins.end_all(connection)
