"""The real agent renews its profile from its own sources, once an application has let it."""

import time
from datetime import UTC, datetime

import pytest
from msgspec.structs import replace

from ppia.errors import PpiaError
from ppia.features.sets import SetShape
from ppia.lab.rhythm.keystrokes import events
from ppia.rhythm.blocks import BLOCK_KEYS
from ppia.wire import messages as m
from ppia_agent.evidence.fitting import longest_history_that_passes
from ppia_agent.keyring import Keyring, State, StateFile
from ppia_agent.renewal import check_offer
from tests.support import enrolled_agent, eventually, grant_renewal, invite, operate
from tests.support.office import LEARNING, Office

SHOP = "https://shop.example.org"
OLD_HOME = [f"old-{n}.example" for n in range(40)]
NEW_HOME = [f"new-{n}.example" for n in range(8)]


def visits(hosts, *days_ago):
    times = [datetime.fromtimestamp(time.time() - days * 86400, UTC).isoformat(timespec="seconds") for days in days_ago]
    return "".join(f"{at} {host}\n" for at in times for host in hosts)


def sign_in(agent, sample=None):
    return agent.client.authenticate(sample, audience=SHOP)


def renewals(carrier, user):
    return [row["renewed_by"] for row in operate(carrier, "audit", user) if "renewed_by" in row]


def test_after_a_move_a_code_renews_the_profile_and_an_invitation_fits_too(sandbox, own_carrier):
    history = sandbox.folder / "history.txt"
    history.write_text(visits(OLD_HOME, 1, 30))
    config = f'[sources.sites]\nkind = "file"\npath = "{history}"'
    agent = enrolled_agent(sandbox, own_carrier, None, None, config)
    history.write_text(visits(OLD_HOME, 20, 30, 40, 50, 60) + visits(NEW_HOME, 1, 10))
    assert [grant_renewal(own_carrier, sign_in(agent).token, SHOP) for _ in range(2)] == [False, False]
    assert sign_in(agent).decision == "reject"
    assert "due to enrol again" in agent.client.status()["next"][0]
    [listed] = operate(own_carrier, "devices", agent.user, "--due")
    assert listed["due_because"] == "refused"

    refused = sign_in(agent)
    assert "due to enrol again" in refused.warnings[0]
    assert grant_renewal(own_carrier, refused.token, SHOP)
    eventually(lambda: renewals(own_carrier, agent.user))  # Nothing has asked the agent.
    assert sign_in(agent).accepted
    status = agent.client.status()
    assert (status["device"], status["renewal"]) == (agent.device, None)

    agent.client.enroll(invite(own_carrier, agent.user))
    assert sign_in(agent).accepted


def test_a_live_source_gives_its_window_and_one_that_gives_too_little_costs_no_profile(sandbox, own_carrier):
    seen = sandbox.folder / "seen.txt"
    seen.write_text(NEW_HOME[0])
    config = f'[sources.sites]\nkind = "command"\ncommand = ["cat", "{seen}"]'
    old = {"sites": OLD_HOME[:8]}
    agent = enrolled_agent(sandbox, own_carrier, None, old, config)
    tickets = [sign_in(agent, {"sites": NEW_HOME}).token for _ in range(3)]
    assert grant_renewal(own_carrier, tickets[-1], SHOP)
    assert sign_in(agent, old).accepted
    assert "too little for sites" in eventually(lambda: agent.client.status()["renewal"]["problem"])
    assert renewals(own_carrier, agent.user) == []

    seen.write_text("\n".join(NEW_HOME))
    eventually(lambda: renewals(own_carrier, agent.user))
    assert [sign_in(agent, sample).accepted for sample in (None, old)] == [True, False]

    present = StateFile(agent.state_folder).read().current
    shape = present.profile.shape
    offer = m.Offer(agent.user, b"", "p", shape, {}, 1, 0, m.Terms({}, 1, {}, {"sites": 3}))
    check_offer(offer, present)
    for change in ({"user": "another"}, {"shape": replace(shape, suite="paillier", paillier_bits=2048)}):
        with pytest.raises(PpiaError):
            check_offer(replace(offer, **change), present)


def test_a_broken_source_holds_a_renewal_up_and_is_not_enrolled_empty(sandbox, carrier):
    sources = {"sites": "\n".join(NEW_HOME), "places": "1,1\n5,5", "typing": "0 4 1"}
    config = "".join(f'[sources.{name}]\nkind = "file"\npath = "{sandbox.folder / name}"\n' for name in sources)
    for name in ("sites", "places"):  # These two carry the vote.
        (sandbox.folder / name).write_text(sources[name])
    agent = enrolled_agent(sandbox, carrier, config=config)
    assert grant_renewal(carrier, [sign_in(agent).token for _ in range(3)][-1], SHOP)
    assert "typing has a fault" in eventually(lambda: agent.client.status()["renewal"]["problem"])
    assert renewals(carrier, agent.user) == []


def test_typing_is_learnt_anew_while_the_old_profile_serves(sandbox, typing_carrier):
    office = Office(sandbox, typing_carrier, {"watch.action": "observe"})
    office.fill_window(office.owner)
    old = {"rhythm": office.client.sample()["sample"]["rhythm"]}
    tickets = [sign_in(office.agent, {"rhythm": ["nobody"]}).token for _ in range(3)]
    assert grant_renewal(typing_carrier, tickets[-1], SHOP)
    eventually(lambda: office.client.status()["renewal"]["keystrokes_left"])
    assert sign_in(office.agent, old).accepted

    def keys_left():
        return office.client.status()["renewal"]["keystrokes_left"]

    whole = keys_left()
    office.type_blocks(office.stranger, 4)
    eventually(lambda: keys_left() <= whole - 4 * BLOCK_KEYS)
    before_the_lock = keys_left()
    office.client.try_lock()
    eventually(lambda: keys_left() == whole)  # It is sealed, and comes back with the next typing.
    office.wait_for_blocks(0)
    office.type_blocks(office.stranger, 1)
    eventually(lambda: keys_left() == before_the_lock - BLOCK_KEYS)

    office.reader.play(list(events(office.stranger.keys(2 * len(LEARNING)))))
    eventually(lambda: renewals(typing_carrier, office.user) and not office.client.status()["renewal"])
    assert not sign_in(office.agent, old).accepted
    office.type_blocks(office.stranger, 6)
    eventually(lambda: sign_in(office.agent).accepted)


@pytest.mark.parametrize(
    ("by_span", "expected"),
    [
        ({80: "abc", 10: "abx"}, "abc"),
        ({80: "abc", 40: "abx", 20: "axy", 10: "xyz"}, "axy"),
        ({80: "abc", 40: "abc", 20: "abx", 10: "xyz"}, "xyz"),
        ({80: "abc", 10: "x"}, "abc"),
    ],
    ids=["no change", "a move", "a move last week", "a holiday"],
)
async def test_a_history_is_shortened_no_more_than_today_needs(by_span, expected):
    async def read(span):
        return list(by_span[span])

    assert await longest_history_that_passes(read, 80, 10, SetShape(size=3), 2) == list(expected)


async def test_a_renewal_keeps_the_news_that_is_on_its_way(owner, tmp_path):
    credentials = StateFile(owner.state_folder).read().current
    keyring = Keyring(tmp_path)
    alarm = m.News(1, 0, "alarm")
    await keyring.file.update(lambda state: State(current=credentials, news=(alarm,), last_news=1))
    await keyring.confirm(replace(credentials, identity=replace(credentials.identity, key_fingerprint=b"renewed")))
    assert keyring.file.read().news == (alarm,)
