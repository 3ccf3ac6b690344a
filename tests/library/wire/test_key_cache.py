"""When the carrier's keys are fetched, under a clock that the test moves. A key set is only a number here."""

import math

import pytest
import trio

from ppia.common.tasks import gather
from ppia.errors import Unavailable
from ppia.wire.key_cache import FRESH_SECONDS, KEEP_SECONDS, REFRESH_TIMEOUT_SECONDS, RETRY_SECONDS, KeyCache


class Carrier:
    def __init__(self):
        self.keys = 1
        self.delay = 0.1
        self.requests = 0
        self.cache = KeyCache(self.download, trio.sleep, trio.current_time)

    async def download(self, timeout):
        self.requests += 1
        keys = self.keys
        with trio.move_on_after(min(timeout, 10)):
            await trio.sleep(self.delay)
            return keys
        raise Unavailable("timed out")


@pytest.fixture
async def rotated():
    """The cache has just fetched set 1, and the carrier has set 2."""
    carrier = Carrier()
    assert await carrier.cache.current() == 1
    carrier.keys = 2
    carrier.requests = 0
    return carrier


async def test_withdrawn_keys_last_a_minute_and_then_one_request_serves_everybody(rotated, autojump_clock):
    await trio.sleep(FRESH_SECONDS - 1)
    assert await rotated.cache.current() == 1
    await trio.sleep(1)
    assert await gather(*[rotated.cache.current] * 5) == [2] * 5
    assert rotated.requests == 1


async def test_unknown_keys_are_asked_for_at_a_limited_rate(rotated, autojump_clock):
    assert await gather(*[rotated.cache.refreshed] * 5) == [2] * 5
    rotated.keys = 3
    assert await rotated.cache.refreshed() == 2
    await trio.sleep(RETRY_SECONDS)
    assert await rotated.cache.refreshed() == 3
    assert rotated.requests == 2


async def test_a_frozen_carrier_costs_one_short_wait_and_the_keys_do_not_outlast_a_long_outage(rotated, autojump_clock):
    rotated.delay = math.inf
    await trio.sleep(KEEP_SECONDS - 5)
    with trio.fail_after(REFRESH_TIMEOUT_SECONDS + 0.1):
        assert await gather(*[rotated.cache.current] * 5) == [1] * 5
        assert await rotated.cache.current() == 1
    assert rotated.requests == 1
    await trio.sleep(5)
    with pytest.raises(Unavailable):
        await rotated.cache.current()
    rotated.delay = 0
    assert await rotated.cache.current() == 2


async def test_a_cancelled_refresh_keeps_nobody_else_from_the_new_keys(rotated, autojump_clock):
    await trio.sleep(FRESH_SECONDS)
    with trio.move_on_after(rotated.delay / 2):
        await rotated.cache.current()
    assert await rotated.cache.current() == 2


async def test_a_slow_answer_does_not_replace_a_later_one(rotated, autojump_clock):
    async def overtake():
        await trio.sleep(1)
        rotated.keys = 3
        rotated.delay = 0
        return await rotated.cache.fetch()

    rotated.delay = 5
    assert await gather(rotated.cache.fetch, overtake) == [2, 3]
    assert await rotated.cache.current() == 3
