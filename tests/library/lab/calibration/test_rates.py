from collections import Counter

import pytest

from ppia.lab.calibration.rates import Histograms, Point

FALLING = range(10, 0, -1)


def curve(genuine, impostor, thresholds=FALLING):
    return Histograms(Counter(genuine), Counter(impostor)).curve(thresholds)


def test_the_equal_error_rate_is_interpolated():
    rates = curve([1, 2, 3, 3], [0, 0, 0, 1, 2, 2, 2, 2])
    assert rates.at(3) == (3, 0, 0.5) and rates.at(2) == (2, 0.5, 0.25)
    assert rates.equal_error_rate() == pytest.approx(1 / 3)
    assert rates.balanced().threshold == 3


@pytest.mark.parametrize(
    ("genuine", "impostor", "eer"), [([9], [2], 0), ([2], [9], 1), ([4], [4], 0.5), ([0], [0], 0.5), ([10], [10], 0.5)]
)
def test_extremes(genuine, impostor, eer):
    assert curve(genuine, impostor).equal_error_rate() == eer


def test_a_gap_is_split_in_the_middle():
    assert curve([9], [2]).balanced() == curve([9], [2]).within(0.01) == Point(6, 0, 0)


def test_a_wanted_false_accept_rate_is_met_or_found_impossible():
    distances = curve([0, 1, 2, 3], [0, 2, 3, 3], range(4))
    assert distances.within(0.25) == Point(1, 0.25, 0.5)
    assert distances.within(0.24) is None
