"""Sequences of operations against two real carriers, on SQLite and PostgreSQL, compared with a small model.

The named tests are sequences that are known to be dangerous. The last one draws sequences from a seed. For a long run:

    PPIA_SEQUENCES=40 pytest tests/system/sequences --timeout 0
"""

import os
import random
import secrets
from contextlib import closing

import pytest
import trio

from ppia.workers.pool import open_pool
from tests.support import prepare_carrier
from tests.system.sequences.attempts import FAILING, OWN_TYPING, PASSING
from tests.system.sequences.draw import (
    CASES,
    draw_step,
    draw_thefts,
    play_new_device,
    play_renewal_by_a_thief,
    play_theft,
)
from tests.system.sequences.model import BANK, DAY, SHOP, WATCH, Feature, Policy, Who
from tests.system.sequences.rig import Clock, InProcessCarrier
from tests.system.sequences.world import World

SEEDS = int(os.environ.get("PPIA_SEQUENCES", "1"))
STEPS_BEFORE_A_THEFT = 10
BOTH = Policy({"a": Feature(3, 1), "b": Feature(3, 2)}, needed=2)
EITHER = Policy({"a": Feature(3, 1), "b": Feature(3, 1)}, needed=1)

on_both_stores = pytest.mark.parametrize("new_store", ["sqlite", "postgresql"], indirect=True)


@pytest.fixture
def new_store(request, sandbox):
    """Gives the place for one more store: an empty PostgreSQL database, or the path of a file."""
    if getattr(request, "param", "sqlite") == "postgresql":
        return request.getfixturevalue("postgres").new_database
    return lambda: sandbox.folder / f"store-{secrets.token_hex(4)}" / "carrier.db"


@pytest.fixture
async def world(new_store, sandbox, monkeypatch):
    settings = {"lockout.longest": "1m", "limits.per_device_per_minute": 0, "workers": 1, "store": new_store()}
    first = prepare_carrier(sandbox, BOTH.text, settings)
    second = sandbox.new_carrier(first.settings["policy"], settings | {"keys": first.folder / "keys"})
    clock = Clock(monkeypatch)
    async with open_pool(1) as pool, trio.open_nursery() as nursery:
        carriers = [InProcessCarrier(files, nursery, pool, monkeypatch) for files in (first, second)]
        for carrier in carriers:
            await carrier.start()
        with closing(World(carriers, clock, BOTH, new_store)) as world:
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
    await world.do("lose_store", empty)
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
    assert await world.do("sign_in", key, Who.OWNER, BANK) == "code"
    await world.do("move_clock", 1)
    assert await world.do("sign_in", key, Who.OWNER, BANK) == "in"


async def test_a_backup_that_is_restored_twice_brings_back_no_stamp(world):
    key = await new_key(world)
    backup = await world.do("backup")
    await world.do("restore", backup)
    assert [await world.do("sign_in", key, Who.OWNER, SHOP) for _ in range(2)] == ["code", "in"]
    await world.do("sign_in", key, Who.AT_THE_AGENT, SHOP, FAILING)
    await world.do("restore", backup)
    assert await world.do("sign_in", key, Who.AT_THE_AGENT, SHOP) == "out"


@on_both_stores
async def test_an_upgrade_asks_a_code_of_the_refused_alone_and_approves_no_profile(world):
    refused = await new_key(world)
    never_refused = await new_key(world, "bo")
    await world.do("authenticate", refused, FAILING, WATCH)
    await world.do("unlock", refused)  # Only the audit log now knows of the refusal.
    await world.do("propose", never_refused, PASSING)
    await world.do("upgrade")
    assert await world.do("sign_in", refused, Who.AT_THE_AGENT, BANK) == "out"
    assert await world.do("sign_in", never_refused, Who.OWNER, BANK) == "in"
    assert await world.do("authenticate", never_refused, OWN_TYPING, WATCH) == "accept"
    assert await world.do("authenticate", never_refused, OWN_TYPING) == "reject"
    await world.do("approve", never_refused)
    assert await world.do("authenticate", never_refused, OWN_TYPING) == "accept"


async def test_a_challenge_from_before_a_refusal_at_another_carrier_earns_no_sign_in(world):
    key = await new_key(world)

    async def guess():
        assert await world.do("authenticate", key, FAILING) == "reject"

    assert await world.do("sign_in", key, Who.AT_THE_AGENT, SHOP, PASSING, guess) == "out"


async def test_no_restore_brings_back_a_grant_and_no_copy_of_the_keys_can_use_one(world):
    key = await new_key(world)
    await world.do("reload", Policy({"a": Feature(4, 2), "b": Feature(3, 2)}, needed=2))
    assert not await world.do("grant", key, Who.OWNER, SHOP, True)
    assert await world.do("grant", key, Who.OWNER, SHOP)
    assert not await world.do("renew", key, Who.COPIED_KEYS)
    backup = await world.do("backup")
    await world.do("lose_store", backup)
    assert not await world.do("renew", key)
    assert await world.do("grant", key, Who.OWNER, SHOP)
    renewed = await world.do("renew", key)
    await world.do("restore", backup)
    assert [await world.do("renew", each) for each in (key, renewed)] == [None, None]


@on_both_stores
@pytest.mark.parametrize("seed", range(SEEDS))
async def test_drawn_sequences(world, seed, request):
    """Each operation checks the promises that it could break."""
    chance = random.Random(request.node.name)
    first = await new_key(world)
    await play_new_device(chance, world, first)
    await play_renewal_by_a_thief(chance, world, first)
    for refusal, hope in draw_thefts(chance):
        for _ in range(STEPS_BEFORE_A_THEFT):
            await world.do(*draw_step(chance, world))
            if not any(key.works for key in world.keys):
                await new_key(world)
        await play_theft(chance, world, refusal, hope)
    assert not CASES - world.reached
