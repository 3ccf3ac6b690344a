"""ristretto255 (RFC 9496) from libsodium. Points are their 32-byte encodings; scalars are integers."""

import functools
import secrets
from collections.abc import Callable, Iterable

from ppia.errors import ProtocolError, Unavailable

try:
    import pysodium

    if not pysodium.sodium_version_check(1, 0, 18):
        raise ValueError("too old")
except (ImportError, OSError, ValueError, AttributeError):
    raise Unavailable(
        "the ristretto suite needs libsodium 1.0.18 or later: run 'sudo apt-get install libsodium23' "
        "(Fedora: 'sudo dnf install libsodium'), or use suite = \"paillier\"",
        "missing-library",
    ) from None

ORDER = 2**252 + 27742317777372353535851937790883648493
WIDTH = 32

Point = bytes

_IDENTITY = bytes(WIDTH)


def check_point(point: bytes) -> Point:
    """Refuse what RFC 9496 calls invalid, and the identity. libsodium 1.0.18 lets the identity and bit 255 through."""
    if (
        len(point) != WIDTH
        or point[-1] >= 128
        or point == _IDENTITY
        or not pysodium.crypto_core_ristretto255_is_valid_point(point)
    ):
        raise ProtocolError("a point is the identity, or not a canonical ristretto255 encoding", "bad-value")
    return point


def decode_scalar(encoded: bytes) -> int:
    scalar = int.from_bytes(encoded, "little")
    if len(encoded) != WIDTH or not 0 < scalar < ORDER:
        raise ProtocolError("a scalar is zero, or not below the group's order", "bad-value")
    return scalar


def encode_scalar(scalar: int) -> bytes:
    return (scalar % ORDER).to_bytes(WIDTH, "little")


def scalar_from_hash(digest: bytes) -> int:
    return int.from_bytes(digest, "little") % ORDER


def random_scalar() -> int:
    return 1 + secrets.randbelow(ORDER - 1)


def _checked(operation: Callable[..., Point], *operands: bytes) -> Point:
    # Never map a failure to the identity: r = 0 would then score in full.
    try:
        return operation(*operands)
    except ValueError:
        raise ProtocolError("a group operation met an invalid point or gave the identity", "bad-value") from None


def from_hash(digest: bytes) -> Point:
    return _checked(pysodium.crypto_core_ristretto255_from_hash, digest)


def times(scalar: int, point: Point) -> Point:
    return _checked(pysodium.crypto_scalarmult_ristretto255, encode_scalar(scalar), point)


def times_base(scalar: int) -> Point:
    return _checked(pysodium.crypto_scalarmult_ristretto255_base, encode_scalar(scalar))


def add(left: Point, right: Point) -> Point:
    return _checked(pysodium.crypto_core_ristretto255_add, left, right)


def subtract(left: Point, right: Point) -> Point:
    return _checked(pysodium.crypto_core_ristretto255_sub, left, right)


def total(points: Iterable[Point]) -> Point:
    return functools.reduce(add, points)
