"""What the reader makes of key events, and what must never be in a block."""

import random

import pytest

from ppia.lab.rhythm.invented import OWNER, Typist
from ppia.lab.rhythm.keystrokes import Key, blocks_of, completed_blocks
from ppia.rhythm.blocks import BLOCK_KEYS, CLASSES, FLUENT_PAIRS, Blank, Block, BlockMaker

TEXT = [code for codes in CLASSES for code in codes]
CTRL, SPACE, BACKSPACE = 29, 57, 14


def typed(count, gap, hold, jitter, start=0, codes=TEXT):
    """Times are in milliseconds."""
    rng, keys, now = random.Random(count), [], start
    for number in range(count):
        now += 1000 * (gap + rng.randint(0, jitter))
        keys.append(Key("u", "1", codes[number % len(codes)], now, now + 1000 * (hold + rng.randint(0, jitter))))
    return keys


@pytest.mark.parametrize("gap", [150, 900, 1900])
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
    maker, made = BlockMaker(), []
    maker.press(CTRL, -9_000_000)
    for number, key in enumerate(typed(230, 150, 90, 40)):
        made += maker.press(key.code, key.press)
        if number % 10:
            maker.release(key.code, key.release)
    assert [type(each) for each in made] == [Block] * 3


def test_a_block_leaves_as_soon_as_its_last_key_is_known():
    assert [each.keystrokes for each in completed_blocks(typed(200, 200, 90, 40))] == [61, 121, 181]


def blanks(keys):
    return [each.block for each in completed_blocks(keys) if isinstance(each.block, Blank)]


def test_a_blank_shows_nothing_but_its_cause():
    assert blanks(typed(2500, 150, 90, 40, codes=range(2, 12))) == [("not-text",)] * 54


def test_two_touches_of_a_security_key_give_no_blank():
    assert not blanks(typed(64, 16, 8, 1) + typed(64, 16, 8, 1, start=5_000_000))


def test_deleting_a_few_sentences_gives_no_blank():
    assert not blanks(typed(200, 150, 60, 40, codes=[BACKSPACE]))
    assert blanks(typed(2000, 150, 60, 40, codes=[BACKSPACE]))


def test_keys_that_are_no_text_cannot_hide_the_text_between_them():
    text_and_arrows = TEXT + [105, 106] * 60
    assert len(blocks_of(typed(len(text_and_arrows) * 10, 150, 90, 40, codes=text_and_arrows))) == 4


def counted(keys):
    """How many keys of text the reader counts, told by how many more it takes to fill a block."""
    after = [key._replace(session="2") for key in typed(2 * BLOCK_KEYS, 200, 90, 40)]
    ends = [each.keystrokes for each in completed_blocks(keys + after) if isinstance(each.block, Block)]
    return max(0, BLOCK_KEYS * len(ends) - (ends[-1] - 1 - len(keys)))


@pytest.mark.parametrize(
    ("codes", "expected"),
    [
        ([18, 38, 38, 24], 4),
        ([18, 38, 38, 38, 24], 2),
        ([18, SPACE, SPACE, 24], 3),
        ([35, 36, 35, 36, 35, 36, 35], 0),
        ([35, 36, 37] * 3, 0),
        ([35, 36, 37, 38] * 3, 0),
        ([*range(33, 39)] * 3, 0),
        ([*range(30, 39)] * 4, 0),
        ([*CLASSES[0], *CLASSES[1], *CLASSES[2]] * 2, 0),
    ],
    ids=["doubled", "tripled", "spaces", "2 keys", "3 keys", "4 keys", "6 keys", "9 keys", "left hand"],
)
def test_which_sequences_are_writing(codes, expected):
    assert counted(typed(len(codes), 200, 90, 40, codes=codes)) == expected


def test_a_key_that_is_held_is_not_counted_nor_are_those_among_many():
    def held(every):
        keys = typed(21, 900, 90, 40)
        return [key._replace(release=key.press + 600_000) if n % every == 0 else key for n, key in enumerate(keys)]

    assert (counted(held(10)), counted(held(2))) == (18, 0)


def test_a_key_that_a_remapper_held_back_is_not_counted():
    first, tap, follower, last = typed(4, 200, 90, 40)
    tap, follower = tap._replace(release=tap.press + 1000), follower._replace(press=tap.press + 2000)
    assert counted([first, tap, follower, last]) == 2


@pytest.mark.parametrize(("hold", "passing"), [(20, 1), (100, 7)])
def test_a_key_that_is_always_held_equally_long_soon_stops_counting(hold, passing):
    keys = typed(10 * len(TEXT), 200, 90, 80)
    fixed = [key._replace(release=key.press + 1000 * hold) if key.code == TEXT[-2] else key for key in keys]
    assert counted(fixed) == len(keys) - 10 + passing


def test_an_interruption_keeps_the_open_block():
    maker, keys = BlockMaker(), typed(50, 200, 90, 40)
    assert not list(completed_blocks(keys, maker))
    maker.interrupt()
    # The last key was still waiting for a bounce, so 49 were kept.
    assert [each.keystrokes for each in completed_blocks(keys, maker, after=10**9)] == [12]


def test_a_block_waits_while_its_last_keys_may_be_the_start_of_a_game():
    text = typed(46, 200, 90, 40)
    game = typed(100, 300, 90, 40, start=text[-1].release, codes=[17, 30, 31, 32, 57])
    assert not blocks_of(text + game)


def test_a_key_that_was_left_out_makes_no_pair():
    keys = typed(70, 200, 90, 40)
    keys[30] = keys[30]._replace(release=keys[30].press + 1000)
    [block] = blocks_of(keys)
    assert block.counts[FLUENT_PAIRS] == BLOCK_KEYS - 2


def test_a_shift_that_a_remapper_tapped_is_not_timed():
    keys = typed(70, 200, 90, 40)
    taps = [Key("u", "1", 42, key.release + 1000, key.release + 2000) for key in keys[:50:10]]
    digits = [tap._replace(code=2) for tap in taps]
    [with_taps], [with_digits] = (blocks_of(sorted(keys + more, key=lambda key: key.press)) for more in (taps, digits))
    assert with_taps == with_digits


def test_a_blank_names_the_cause_of_the_latest_keys():
    text_with_digits = typed(1000, 200, 90, 40, codes=[*TEXT, *range(2, 12)])
    assert blanks(text_with_digits + typed(80, 3000, 90, 40, start=10**9)) == [("too-slow",)]
