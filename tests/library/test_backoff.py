from ppia.common.backoff import Backoff


def test_delays_double_up_to_the_longest_and_begin_again_after_a_success():
    backoff = Backoff(0.5, 3)
    assert [backoff.next_delay() for _ in range(5)] == [0.5, 1, 2, 3, 3]
    backoff.reset()
    assert backoff.next_delay() == 0.5


def test_months_of_failures_do_not_overflow():
    assert Backoff(0.5, 30, failures=10**6).next_delay() == 30
