"""The group wrapper against each way in which RFC 9496, section 4.3.1, says that decoding fails."""

import pytest

from ppia.errors import ProtocolError
from ppia.suites.ristretto import group

P = 2**255 - 19
D = -121665 * pow(121666, -1, P) % P


def fault(s):
    """Which of the RFC's conditions the number fails, worked out here without libsodium."""
    if s >= P:
        return "not canonical"
    if s % 2:
        return "negative"
    u1, u2 = (1 - s * s) % P, (1 + s * s) % P
    v = (-D * u1 * u1 - u2 * u2) % P
    if u1 == 0:
        return "y is zero"
    if pow(v, (P - 1) // 2, P) != 1:
        return "not a square"
    root = pow(v, (P + 3) // 8, P)
    if root * root % P != v:
        root = root * pow(2, (P - 1) // 4, P) % P
    x = 2 * s * pow(root, -1, P) % P
    x = P - x if x % 2 else x
    return "x·y is negative" if x * u1 * pow(u2, -1, P) % P % 2 else None


BASE = int.from_bytes(group.times_base(1), "little")
CANDIDATES = [*range(1, 200), BASE, P - BASE, P - 1, *range(P, 2**255), 2**255, BASE + 2**255, BASE + P, 2**256 - 1]


@pytest.mark.parametrize("kind", ["not canonical", "negative", "not a square", "x·y is negative", "y is zero"])
def test_each_kind_of_invalid_encoding_is_refused(kind):
    invalid = [s for s in CANDIDATES if fault(s) == kind]
    assert invalid
    for s in invalid:
        with pytest.raises(ProtocolError):
            group.check_point(s.to_bytes(32, "little"))


def test_valid_encodings_pass():
    valid = [s.to_bytes(32, "little") for s in CANDIDATES if fault(s) is None]
    assert len(valid) > 10
    assert list(map(group.check_point, valid)) == valid


@pytest.mark.parametrize("point", [bytes(32), group.times_base(1)[:31], group.times_base(1) + b"\0", b""])
def test_the_identity_and_wrong_lengths_are_refused(point):
    with pytest.raises(ProtocolError):
        group.check_point(point)


@pytest.mark.parametrize("scalar", [0, group.ORDER, group.ORDER + 1, 2**256 - 1])
def test_zero_and_oversized_scalars_are_refused(scalar):
    with pytest.raises(ProtocolError):
        group.decode_scalar(scalar.to_bytes(32, "little"))


def test_the_smallest_and_largest_scalars_pass():
    assert [group.decode_scalar(group.encode_scalar(s)) for s in (1, -1)] == [1, group.ORDER - 1]


def test_a_failed_multiplication_is_a_refusal_and_never_the_identity():
    with pytest.raises(ProtocolError):
        group.times(0, group.times_base(1))
    with pytest.raises(ProtocolError):
        group.times_base(group.ORDER)
