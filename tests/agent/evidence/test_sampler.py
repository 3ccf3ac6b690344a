"""The sampler's own rules, on a scripted source and clocks that the tests move."""

import subprocess
import sys
from collections import Counter

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from ppia.features.sets import SetShape, SimilarityShape
from ppia.features.similarity import Grid
from ppia.features.vector import VectorShape
from ppia_agent.evidence.counts import MAX_WINDOW_BYTES, Window
from ppia_agent.evidence.sampler import Sampler
from ppia_agent.sources.base import MAX_TALLY_BYTES, LiveSource, Observation, footprint
from tests.support import until
from tests.support.sources import PATIENT, PLACES, SET, detail_of, fault_of, start_learning, values_of


class World:
    def __init__(self, *values):
        self.values, self.error, self.delay, self.polls, self.now = values, None, 0, 0, 0.0

    def clock(self):
        return self.now


class Scripted(LiveSource, frozen=True, kw_only=True, tag="scripted"):
    world: World

    async def observe(self):
        await trio.sleep(self.world.delay)
        self.world.polls += 1
        if self.world.error:
            raise self.world.error
        return Observation(Counter(self.world.values), "a script")


def watching(world, **keys):
    return Sampler({"it": Scripted(world=world, **keys)}, clock=world.clock, timeout=PATIENT)


async def test_values_are_ranked_after_normalising():
    world = World("b.test", "b.test", "A.test", "a.test.", "a.test", "c.test", "x" * 2000, *["ads.test"] * 9)
    sampler = watching(world)
    assert await values_of(sampler, SetShape(size=2, ignore=("ads.test",))) == ["a.test", "b.test"]
    assert detail_of(sampler) == "a script; values that do not fit the policy skipped: 1"


async def test_fixes_in_one_cell_count_together():
    world = World("10,10", "10,10", "48.858400,2.294500", "48.858401,2.294501", "48.858402,2.294502", "91,0")
    assert await values_of(watching(world), PLACES) == [PLACES.normalise("48.8584,2.2945"), PLACES.normalise("10,10")]


@pytest.mark.parametrize(
    ("shape", "readings", "median"),
    [
        (VectorShape(length=2, max=9), ["1 2", "2,9", "1,2,3", "1,77", "a,b"], [2, 6]),
        (VectorShape(length=2, max=9), ["1 1", "1 1", "1 1", "5 5", "9 9"], [1, 1]),
        (VectorShape(length=2, max=9, low=(0, 0), high=(1, 1)), ["0,1 0,5", "0,2;0,6", "[0.9, 0.7]"], [0.2, 0.6]),
    ],
)
async def test_a_vector_is_the_median_of_its_usable_readings(shape, readings, median):
    assert await values_of(watching(World(*readings)), shape) == median


async def test_a_source_of_the_wrong_form_says_so():
    assert "no value fits" in await fault_of(watching(World("a.test")), SimilarityShape(size=1, similarity=Grid()))


async def test_a_missing_h3_costs_its_feature_and_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "h3", None)
    assert "'sources' extra" in await fault_of(watching(World("1,2")), PLACES)


async def test_before_enrolment_every_source_shows_its_top_values():
    sampler = Sampler({"a": Scripted(world=World("y", "X.test", "x.test")), "empty": Scripted(world=World())})
    assert await sampler.sample(None) == {"a": ["x.test", "y"]}
    assert await sampler.sample({"other": SET}) == {}
    assert ([feed.feature for feed in sampler.feeds()], await sampler.history({"a": SET})) == (["a", "empty"], {})


async def test_a_suspend_ages_the_window_though_trios_clock_stands_still(mock_clock):
    world = World("before")
    sampler = watching(world, window=3600)
    await values_of(sampler)
    world.values, world.now = ["after"], 3000
    assert await values_of(sampler) == ["after", "before"]
    world.now = 3601
    assert await values_of(sampler) == ["after"]


def test_the_default_clock_counts_suspend(monkeypatch):
    asked = []
    monkeypatch.setattr("time.clock_gettime", lambda clock: asked.append(clock) or 0.0)
    Sampler({"it": Scripted(world=World())})
    assert set(asked) == {7}  # CLOCK_BOOTTIME


async def test_asking_often_does_not_outweigh_the_window():
    world = World("usual")
    sampler = watching(world, every=60)
    for world.now in (0, 60):
        await values_of(sampler)
    world.values = ["now"]
    for _ in range(5):
        assert await values_of(sampler) == ["usual", "now"]


def test_a_window_stays_bounded_and_keeps_the_frequent():
    world = World()
    window = Window(6000, world.clock)
    for poll in range(12):
        world.now += 40
        window.add(Counter(f"{poll}-{number}".ljust(500) for number in range(3000)) + Counter(usual=2))
        assert footprint(window.counts()) <= MAX_WINDOW_BYTES
        assert window.counts().most_common(1)[0][0] == "usual"


async def test_a_fault_costs_one_feature_until_it_ends_and_quotes_nothing(nursery, caplog):
    broken, sound = World("secret"), World("fine")
    sampler = Sampler({"a": Scripted(world=broken), "b": Scripted(world=sound)}, timeout=PATIENT)
    shapes = {"a": SET, "b": SET}
    await sampler.sample(shapes)
    broken.error = ValueError("choked on secret")
    nursery.start_soon(sampler.run)
    for _ in range(3):
        assert await sampler.sample(shapes) == {"b": ["fine"]}
    assert [health.ok for health in sampler.health()] == [False, True]
    assert caplog.text.count("ValueError") == 1
    assert "secret" not in caplog.text + repr(sampler.health())
    broken.error = None
    assert await sampler.sample(shapes) == {"a": ["secret"], "b": ["fine"]}


async def test_a_hung_source_delays_one_sample_a_little_and_is_then_reported(nursery, autojump_clock):
    world = World("never")
    world.delay = 10_000
    sampler = Sampler({"it": Scripted(world=world, timeout=60)}, timeout=3)
    nursery.start_soon(sampler.run)
    for _ in range(2):
        assert await sampler.sample({"it": SET}) == {}
        assert trio.current_time() == 3
    await trio.sleep(61)
    assert "no answer in 60 seconds" in await fault_of(sampler)


async def test_a_slow_source_is_sampled_from_its_window(nursery, mock_clock):
    world = World("late")
    world.delay = 10
    sampler = Sampler({"it": Scripted(world=world)}, timeout=3)
    nursery.start_soon(sampler.run)
    await wait_all_tasks_blocked()
    mock_clock.jump(10)
    await wait_all_tasks_blocked()
    assert await values_of(sampler) == ["late"]
    assert "slow" in detail_of(sampler)


async def test_reconfiguring_keeps_only_the_windows_of_unchanged_sources(nursery, mock_clock):
    kept, changed, removed, added = worlds = [World("old") for _ in range(4)]
    sampler = Sampler({"a": Scripted(world=kept), "b": Scripted(world=changed), "c": Scripted(world=removed)})
    nursery.start_soon(sampler.run)
    await wait_all_tasks_blocked()
    for world in worlds:
        world.values = ["new"]
    sampler.reconfigure({"a": Scripted(world=kept), "b": Scripted(world=changed, every=9), "d": Scripted(world=added)})
    await wait_all_tasks_blocked()
    mock_clock.jump(300)
    await wait_all_tasks_blocked()
    assert (kept.polls, removed.polls, added.polls) == (2, 1, 2)
    assert await sampler.sample(None) == {"a": ["new", "old"], "b": ["new"], "d": ["new"]}


async def test_learning_starts_at_once_outlasts_the_window_and_ends(nursery, mock_clock):
    world = World("earlier")
    sampler = watching(world, window=600, every=300)
    nursery.start_soon(sampler.run)
    await wait_all_tasks_blocked()
    world.values = ["Home.test", "home.test"]
    learning = start_learning(sampler, {"it": SET, "sourceless": SET})
    while not learning.profile(learning.shapes):
        await wait_all_tasks_blocked()
    world.values, world.now = ["work.test"], 10_000
    assert await values_of(sampler) == ["work.test"]
    assert learning.counts() == {"it": 3, "sourceless": 0}
    assert learning.profile(learning.shapes) == {"it": ["home.test", "work.test"]}
    sampler.learn(None)
    world.now += 300
    await values_of(sampler)
    assert learning.counts()["it"] == 3


async def test_learning_stays_bounded():
    world = World()
    sampler = watching(world)
    learning = start_learning(sampler, {"it": SetShape(size=1)})
    for poll in range(4):
        world.now += 300
        world.values = [*(f"{poll}-{number}".ljust(500, "x") for number in range(1000)), "usual", "usual"]
        await sampler.sample(None)
    assert learning.profile(learning.shapes) == {"it": ["usual"]}
    assert footprint(learning.tallies["it"]) <= MAX_TALLY_BYTES


async def test_learning_follows_a_changed_source(nursery):
    sampler = watching(World("1 1"))
    nursery.start_soon(sampler.run)
    learning = start_learning(sampler, {"it": VectorShape(length=2, max=9)})
    await until(lambda: learning.tallies)
    sampler.reconfigure({"it": Scripted(world=World("2 9", "3 8", "9 2"))})
    await until(lambda: learning.tallies)
    assert (learning.counts(), learning.profile(learning.shapes)) == ({"it": 3}, {"it": [3, 8]})


def test_the_agent_imports_no_heavy_library_for_its_sources():
    code = "import sys, ppia_agent.config, ppia_agent.evidence.sampler; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "trio" in loaded
    assert not {"icalendar", "h3", "jeepney"} & set(loaded)
