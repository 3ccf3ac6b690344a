import pytest

from ppia.wire.address import is_loopback


@pytest.mark.parametrize("host", ["localhost", "127.0.0.1", "127.8.9.10", "::1", "0:0::1", "::ffff:127.0.0.1"])
def test_loopback_in_each_spelling(host):
    assert is_loopback(host)


@pytest.mark.parametrize("host", ["", "0.0.0.0", "::", "::ffff:10.0.0.1", "a.localhost", "127.0.0.1.example"])
def test_a_host_that_the_network_may_reach_is_not_loopback(host):
    assert not is_loopback(host)
