"""What the reader and the shipped model make of invented typists behind a remapper, in a game, and so on."""

import tomllib
from collections import Counter
from statistics import mean

import pytest

from ppia.lab.rhythm.invented import OWNER, STRANGER, Typist
from ppia.lab.rhythm.keystrokes import blocks_of, completed_blocks
from ppia.rhythm import FEATURE, PRESET
from ppia.rhythm.blocks import CAUSES, Blank, BlockMaker
from ppia.rhythm.model import SHIPPED_MODEL, load_model
from tests.support.typing_changes import FAULTS

MODEL = load_model(SHIPPED_MODEL)
RULE = tomllib.loads(PRESET.read_text())["features"][FEATURE]
OWNERS_KEYS, STRANGERS_KEYS = Typist(OWNER).keys(3000), Typist(STRANGER).keys(1500)
LEARNING, LATER = OWNERS_KEYS[:1500], OWNERS_KEYS[1500:]
JUDGED = [name for name, fault in FAULTS.items() if not fault.cause]


def causes(keys):
    return Counter(each.block.cause for each in completed_blocks(keys) if isinstance(each.block, Blank))


def passing(learning, keys, threshold="at_least"):
    """The share of windows that reach this threshold of the preset."""
    profile, blocks = set(MODEL.profile(blocks_of(learning))[:128]), blocks_of(keys)
    windows = (MODEL.traits(blocks[:end]) for end in range(MODEL.window_blocks, len(blocks) + 1))
    return mean(len(profile.intersection(traits[:128])) >= RULE[threshold] for traits in windows)


@pytest.mark.parametrize("keys", [OWNERS_KEYS[:1500], STRANGERS_KEYS], ids=["owner", "stranger"])
def test_the_invented_typists_write_text(keys):
    assert len(blocks_of(keys)) >= 23 and not causes(keys)


@pytest.mark.parametrize("name", sorted(FAULTS.keys() - JUDGED))
def test_where_nothing_can_be_judged_blanks_name_the_cause(name):
    change, cause = FAULTS[name]
    keys = change(LATER[:600])
    assert not blocks_of(keys)
    assert list(causes(keys)) == [cause] and cause in CAUSES


@pytest.mark.parametrize("name", ["one key in 2 to 4 s", "every key held over 0.5 s"])
def test_360_keys_without_a_rhythm_leave_too_few_blocks_for_a_window(name):
    blanks = causes(FAULTS[name].change(STRANGERS_KEYS[:360])).total()
    assert MODEL.history_blocks - blanks < MODEL.window_blocks


@pytest.mark.parametrize("name", JUDGED)
def test_the_owner_is_still_told_from_the_stranger(name):
    change = FAULTS[name].change
    # A remapper that comes after the learning hides some of what the profile knows, which costs verdicts, but no lock.
    assert passing(LEARNING, change(LATER), "watch_at_least" if name.startswith("tap-hold") else "at_least") == 1
    assert passing(change(LEARNING), change(LATER)) == 1
    assert passing(change(LEARNING), change(STRANGERS_KEYS)) == 0


@pytest.mark.parametrize("name", [name for name in FAULTS if "bounces" in name])
def test_a_bounce_changes_no_block(name):
    # Where a key is pressed twice in quick succession, a bounce between the two could belong to either.
    clean = [key for place, key in enumerate(LATER) if key.code not in [each.code for each in LATER[:place][-3:]]]
    keys = FAULTS[name].change(clean)
    assert len(keys) > len(clean) + 10
    assert blocks_of(keys) == blocks_of(clean)


@pytest.mark.parametrize("name", [name for name in FAULTS if name.endswith("between texts")])
def test_a_game_between_texts_adds_no_block(name):
    assert len(blocks_of(LATER)) - 2 <= len(blocks_of(FAULTS[name].change(LATER))) <= len(blocks_of(LATER))


@pytest.mark.parametrize(
    "name", ["digits, mixed with text", "a security key now and then", "Space chooses a candidate"]
)
def test_text_with_its_share_of_other_keys_gives_no_blank(name):
    assert not causes(FAULTS[name].change(LATER))


@pytest.mark.parametrize("name", ["tap-hold on Space", "tap-hold on Space, with a slow tap"])
def test_a_space_that_doubles_as_a_modifier_is_still_timed(name):
    def statistics_seen(keys):
        counts = zip(*(block.counts for block in blocks_of(keys)), strict=True)
        return sum(sum(column) > 20 for column in counts)

    assert statistics_seen(FAULTS[name].change(LATER)) > 0.95 * statistics_seen(LATER)


def test_restoring_space_changes_no_block_of_ordinary_typing():
    maker = BlockMaker()
    maker.restore_space(False)
    assert [each.block for each in completed_blocks(LATER, maker)] == blocks_of(LATER)


def test_every_change_is_repeatable():
    for change, _ in FAULTS.values():
        assert change(LATER[:450]) == change(LATER[:450]) != LATER[:450]
