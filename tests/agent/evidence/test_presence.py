"""Evidence that needs nobody's presence never carries the vote."""

from itertools import combinations, product

import pytest

from ppia.errors import BadInput
from ppia.wire.messages import Terms
from ppia_agent.evidence.presence import to_withhold
from ppia_agent.sources.kinds import KINDS
from tests.support import attempts, invite, new_user, start_carrier

POLICY = """needed = 1
[features]
meetings = { kind = "set", size = 2, at_least = 1 }
sites = { kind = "set", size = 2, at_least = 1 }
"""
CALENDAR = """BEGIN:VCALENDAR
BEGIN:VEVENT
UID:1
DTSTART:20200106T090000Z
RRULE:FREQ=DAILY
SUMMARY:Choir
END:VEVENT
END:VCALENDAR
"""


def test_the_kinds_that_a_thief_carries_off_with_the_device():
    assert {name for name, kind in KINDS.items() if kind.is_unattended} == {"calendar", "programs"}


def test_what_is_sent_is_the_heaviest_choice_that_cannot_pass():
    for *weights, needed in product(range(1, 5), range(1, 5), range(1, 5), range(1, 14)):
        terms = Terms(dict(zip("abc", weights, strict=True)), needed, {})
        withheld = to_withhold(terms, ["a", "b", "c"])
        sent = sum(weight for name, weight in terms.weights.items() if name not in withheld)
        choices = [sum(choice) for size in range(4) for choice in combinations(weights, size)]
        assert sent == max(weight for weight in choices if weight < needed)


def test_a_calendar_alone_earns_no_verdict_and_no_enrolment(sandbox):
    carrier = start_carrier(sandbox, POLICY)
    user = new_user()
    calendar = sandbox.folder / "a.ics"
    calendar.write_text(CALENDAR)
    sites = sandbox.folder / "sites.txt"
    sites.write_text("")
    agent = sandbox.agent(
        f'sources.meetings = {{kind = "calendar", path = "{calendar}"}}\n'
        f'sources.sites = {{kind = "file", path = "{sites}"}}\n'
    )
    invitation = invite(carrier, user)
    with pytest.raises(BadInput, match=r"could never pass.*nobody's presence"):
        agent.client.enroll(invitation)
    with pytest.raises(BadInput, match=r"could never pass.*nobody's presence"):
        agent.client.enroll(invitation, {"sites": []}, learn=60)

    sites.write_text("chess.test")
    [warning] = agent.client.enroll(invitation)["warnings"]
    assert "meetings are withheld" in warning
    assert agent.client.authenticate().accepted

    sites.write_text("")
    result = agent.client.authenticate()
    assert (result.decision, result.reason) == ("reject", "no-evidence")
    assert "nobody's presence" in result.warnings[0]
    assert "nobody's presence" in " ".join(agent.client.status()["next"])
    assert len(attempts(carrier, user)) == 1

    # A program that sends its own values answers for them.
    assert agent.client.authenticate({"meetings": ["Choir"]}).accepted

    sites.write_text("poker.test")
    result = agent.client.authenticate()
    assert (result.decision, result.reason) == ("reject", None)
    assert result.warnings == [warning]
