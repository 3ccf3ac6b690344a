"""What the reader makes of key events, and what must never be in a block."""

import random

import pytest

from ppia.lab.rhythm.invented import OWNER, Typist
from ppia.lab.rhythm.keystrokes import Key, blocks_of
from ppia.rhythm.blocks import BLOCK_KEYS, CLASSES, FLUENT_PAIRS, BlockMaker

TEXT = [code for codes in CLASSES for code in codes]


def typed(count, gap, hold, jitter, start=0, codes=TEXT):
    """Times are in milliseconds."""
    rng, keys, now = random.Random(count), [], start
    for number in range(count):
        now += 1000 * (gap + rng.randint(0, jitter))
        keys.append(Key("u", "1", codes[number % len(codes)], now, now + 1000 * (hold + rng.randint(0, jitter))))
    return keys


@pytest.mark.parametrize("gap", [150, 900, 5000])
def test_a_slow_typist_fills_blocks_like_any_other(gap):
    assert len(blocks_of(typed(3 * BLOCK_KEYS + 10, gap, 90, 40))) == 3


def test_keys_that_are_not_text_fill_no_block():
    assert blocks_of(typed(500, 150, 90, 40, codes=[2, 3, 28, 103])) == []


@pytest.mark.parametrize(("gap", "hold", "jitter"), [(10, 2, 8), (200, 80, 0)], ids=["quick", "even"])
def test_typing_by_a_machine_is_dropped(gap, hold, jitter):
    before = typed(40, 150, 90, 40)
    burst = typed(200, gap, hold, jitter, start=before[-1].release + 3_000_000)
    after = typed(40, 150, 90, 40, start=burst[-1].release + 3_000_000)
    assert len(blocks_of(before + after)) == 1
    assert blocks_of(before + burst + after) == blocks_of(before + after)


def test_no_block_holds_a_single_timing_or_a_fraction():
    blocks = blocks_of(Typist(OWNER).keys(3000))
    assert len(blocks) > 40
    for block in blocks:
        assert 1 not in block.counts
        assert all(total == int(total) and (count or not total) for total, count in zip(*block, strict=True))


def test_a_block_does_not_show_which_key_of_a_class_was_pressed():
    keys = typed(400, 200, 60, 60)
    mirrored = {code: codes[-1 - place] for codes in CLASSES for place, code in enumerate(codes)}
    assert blocks_of(key._replace(code=mirrored[key.code]) for key in keys) == blocks_of(keys) != []


def test_only_differences_between_times_matter():
    assert blocks_of(typed(200, 150, 90, 40, start=10**15)) == blocks_of(typed(200, 150, 90, 40)) != []


def test_a_gap_counts_as_its_place_on_the_scale():
    # 140 ms is the fourth mark of the scale, so each pair adds 3. The holds vary, or this would be a machine.
    keys = [
        key._replace(press=140_000 * n, release=140_000 * n + 60_000 + 9000 * (n % 5))
        for n, key in enumerate(typed(70, 1, 1, 0))
    ]
    [block] = blocks_of(keys)
    assert (block.counts[FLUENT_PAIRS], block.sums[FLUENT_PAIRS]) == (BLOCK_KEYS - 1, 3 * (BLOCK_KEYS - 1))


def test_lost_releases_do_not_stop_the_blocks():
    maker = BlockMaker()
    assert len([block for key in typed(200, 150, 90, 40) for block in maker.press(key.code, key.press)]) == 3
