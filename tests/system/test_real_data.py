"""One user of each real data set on the default suite. benchmarks/real_data.py runs ten, on both suites."""

import pytest

from tests.support.real_data import SETS, check_user


@pytest.mark.parametrize("name", SETS)
def test_the_demo_gives_exactly_the_plaintext_scores(real_data, name):
    audited, expected = check_user(real_data, name, "ristretto", 0)
    assert audited == expected
    assert len(set(expected)) == 2
