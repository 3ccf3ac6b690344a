"""Sequences of operations against a real carrier, on SQLite and PostgreSQL, compared with a small model.

The named tests are sequences that are known to be dangerous. The last one draws sequences from a seed. For a long run:

    PPIA_SEQUENCES=40 pytest tests/sequences --timeout 0
"""

import os
import random
from contextlib import closing

import pytest
import trio

from ppia.workers.pool import open_pool
from tests.sequences.model import DAY, WATCH, Feature, Policy
from tests.sequences.rig import Clock, InProcessCarrier
from tests.sequences.world import World
from tests.support import prepare_carrier

SEEDS, STEPS = int(os.environ.get("PPIA_SEQUENCES", "1")), 100
BOTH = Policy({"a": Feature(3, 1), "b": Feature(3, 2)}, needed=2)
EITHER = Policy({"a": Feature(3, 1), "b": Feature(3, 1)}, needed=1)

on_both_stores = pytest.mark.parametrize("new_store", ["sqlite", "postgresql"], indirect=True)


@pytest.fixture
def new_store(request):
    """Makes an empty PostgreSQL database. For SQLite it is None."""
    on_postgres = getattr(request, "param", "sqlite") == "postgresql"
    return request.getfixturevalue("postgres").new_database if on_postgres else None


@pytest.fixture
async def world(new_store, sandbox, monkeypatch):
    settings = {"lockout.longest": "1m", "limits.per_device_per_minute": 0}
    files = prepare_carrier(sandbox, BOTH.text, settings | ({"store": new_store()} if new_store else {}))
    async with open_pool(1) as pool, trio.open_nursery() as nursery:
        clock, carrier = Clock(monkeypatch), InProcessCarrier(files, nursery, pool, monkeypatch)
        await carrier.start()
        with closing(World(files, carrier, clock, BOTH, new_store)) as world:
            yield world
        nursery.cancel_scope.cancel()


async def new_key(world, user="ana", previous=None):
    return await world.do("enrol", await world.do("invite", user), previous)


async def test_a_revoked_laptop_cannot_spend_the_invitation_that_it_holds(world):
    key, held, anothers = await new_key(world), await world.do("invite", "ana"), await world.do("invite", "bo")
    await world.do("revoke", key)
    assert not await world.do("enrol", held, key)
    assert await world.do("enrol", anothers)
    again = await new_key(world, previous=key)
    assert [await world.do("authenticate", each, (3, 3)) for each in (key, again)] == ["denied", "accept"]


async def test_no_series_of_restores_brings_back_a_device(world):
    first = await world.do("backup")
    key = await new_key(world)
    second = await world.do("backup")
    await world.do("revoke", key)
    for backup in (first, second):
        await world.do("restore", backup)
    await world.do("lose_store", second)


@on_both_stores
async def test_no_series_of_restores_brings_back_a_key_a_user_or_a_secret(world):
    empty = await world.do("backup")
    old_key, absent = await new_key(world), await new_key(world, "bo")
    await world.do("add_application", "shop")
    before = await world.do("backup")
    key = await new_key(world, previous=old_key)
    await world.do("remove_application", "shop")
    await world.do("add_application", "shop")
    after = await world.do("backup")
    await world.do("restore", empty)
    await world.do("invite", "bo")
    await world.do("move_clock", -DAY)
    await world.do("revoke", "bo")  # His device is in the backups alone, and enrolled "later" than this.
    for backup in (before, before, after):
        await world.do("restore", backup)
    assert [await world.do("authenticate", each, (3, 3)) for each in (key, absent)] == ["accept", "denied"]


async def test_an_old_device_is_judged_by_one_whole_policy(world):
    key = await new_key(world)
    await world.do("reload", Policy({"a": Feature(4, 4), "b": Feature(3, 2)}, needed=1))
    assert [await world.do("authenticate", key, scores) for scores in ((1, 0), (1, 2))] == ["reject", "accept"]


async def test_neither_a_failed_start_nor_a_restore_puts_a_draft_or_an_old_rule_in_force(world):
    key = await new_key(world)
    await world.do("failed_start", EITHER)
    assert await world.do("authenticate", key, (1, 0)) == "reject"
    await world.do("reload", EITHER)
    backup = await world.do("backup")
    await world.do("reload", BOTH)
    await world.do("restore", backup, EITHER)
    assert await world.do("authenticate", key, (1, 0)) == "reject"


async def test_neither_accepts_nor_a_restore_refill_the_days_guesses(world):
    key, backup = await new_key(world), await world.do("backup")
    assert await world.do("guess", key, (0, 0), "shop", 10) == "locked"
    await world.do("restore", backup)
    await world.do("move_clock", DAY - 1)
    assert await world.do("authenticate", key, (3, 3)) == "locked"
    await world.do("move_clock", 1)
    assert await world.do("authenticate", key, (3, 3)) == "accept"


def draw_policy(chance, present):
    """Mostly a small change to the present one, as operators make."""
    features = dict(present.features)
    names = chance.choice(["ab", "ab", "abc", "a"]) if chance.random() < 0.15 else features
    for name in names:
        size = features[name].size if name in features and chance.random() < 0.75 else chance.choice([3, 4])
        watch = chance.choice([None, None, 1, 2])
        features[name] = Feature(size, chance.randint(1, 3), chance.choice([1, 1, 2]), watch)
    features = {name: features[name] for name in names}
    return Policy(features, chance.randint(1, sum(feature.weight for feature in features.values())))


def draw_step(chance, world):
    """An operation's name and arguments. What still works is likelier to be chosen, but the rest is tried too."""

    def choose(things, works):
        likelier = list(filter(works, things)) if chance.random() < 0.75 else None
        return chance.choice(likelier or things[-4:]) if things else None

    key, invitation = choose(world.keys, lambda key: key.works), choose(world.invitations, lambda each: each.usable)
    backup = chance.choice(world.backups[-4:]) if world.backups else None
    user, application = chance.choice(["ana", "bo"]), chance.choice(["shop", "bank"])
    policy, audience = draw_policy(chance, world.policies[-1]), chance.choice(["shop", WATCH])
    scores = tuple(chance.randint(0, 3) for _ in range(3))
    steps = [
        (9, "invite", user),
        (5, "reload", policy),
        (1, "bad_reload", policy),
        (1, "restart", policy),
        (2, "failed_start", policy),
        (2, "add_application", application),
        (2, "remove_application", application),
        (3, "backup"),
        (1, "revoke", user),
        (3, "move_clock", chance.choice([61, 3600, DAY - 1, DAY, -3600])),
    ]
    if invitation:
        steps += [(4, "enrol", invitation), (4, "enrol", invitation, key)]
    if key:
        steps += [(25, "authenticate", key, scores, audience), (3, "guess", key, scores, audience, 6)]
        steps += [(3, "revoke", key), (1, "unlock", key)]
        steps += [(2, "thresholds", key, chance.choice([None, 1, 2, 3]), chance.random() < 0.3)]
    if backup:
        steps += [(2, "restore", backup), (2, "restore", backup, policy), (1, "lose_store", backup)]
    return chance.choices(steps, [step[0] for step in steps])[0][1:]


@on_both_stores
@pytest.mark.parametrize("seed", range(SEEDS))
async def test_drawn_sequences(world, seed, request):
    chance = random.Random(request.node.name)
    for _ in range(STEPS):
        if not any(key.works for key in world.keys):
            await new_key(world)
        await world.do(*draw_step(chance, world))  # Each operation checks the promises that it could break.
