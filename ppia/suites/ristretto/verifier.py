"""The carrier's check of a shuffle."""

import functools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from ppia.errors import ProtocolError
from ppia.suites.interface import Compute
from ppia.suites.lists import split
from ppia.suites.ristretto.group import (
    ORDER,
    WIDTH,
    Point,
    add,
    check_point,
    decode_scalar,
    subtract,
    times,
    times_base,
    total,
)
from ppia.suites.ristretto.proof import MULTIPLY, Shuffle, Statement, challenge_of, generator, seed_of, weight

SECONDS_PER_SLOT = 7 * MULTIPLY

# position, U, V, C, the previous D, D, sb, sv. A plain tuple: thousands are built on the event loop.
_Row = tuple[int, Point, Point, Point, Point, Point, bytes, bytes]


class _Sums(NamedTuple):
    F: bytes
    u_product: int
    C_minus_H: Point
    uC: Point
    uU: Point
    svH: Point
    svV: Point


def _product(scalars: Sequence[int]) -> int:
    return functools.reduce(lambda left, right: left * right % ORDER, scalars)


@functools.lru_cache(maxsize=256)
def _generator_sum(first: int, last: int) -> Point:
    return total(map(generator, range(first, last + 1)))


def _sum_rows(seed: bytes, c: int, rows: Sequence[_Row]) -> _Sums:
    positions, U, V, C, previous, D, encoded_sb, encoded_sv = zip(*rows, strict=True)
    for point in (*V, *C, *D):
        check_point(point)
    sb, sv = list(map(decode_scalar, encoded_sb)), list(map(decode_scalar, encoded_sv))
    u = [weight(seed, position) for position in positions]
    F = (add(add(times(c, D[i]), times_base(sb[i])), times(sv[i], previous[i])) for i in range(len(rows)))
    return _Sums(
        F=b"".join(F),
        u_product=_product(u),
        C_minus_H=subtract(total(C), _generator_sum(positions[0], positions[-1])),
        uC=total(map(times, u, C)),
        uU=total(map(times, u, U)),
        svH=total(map(times, sv, map(generator, positions))),
        svV=total(map(times, sv, V)),
    )


def _recompute(seed: bytes, c: int, s: list[int], K: Point, D: bytes, parts: list[_Sums]) -> int:
    F, u_product, *sums = zip(*parts, strict=True)
    C_minus_H, uC, uU, svH, svV = map(total, sums)
    t = [
        add(times(c, C_minus_H), times_base(s[0])),
        add(times(c, subtract(D[-WIDTH:], times(_product(u_product), generator(0)))), times_base(s[1])),
        total([times(c, uC), times_base(s[2]), svH]),
        subtract(svV, times(s[3], uU)),
        add(times(c, K), times_base(s[3])),
    ]
    return challenge_of(seed, D, b"".join(F), t)


async def verify(statement: Statement, shuffle: Shuffle, compute: Compute) -> None:
    """Raise unless the proof holds. The caller has checked the lengths."""
    check_point(statement.K)
    c, *s = map(decode_scalar, split(shuffle.c + shuffle.s, WIDTH))
    seed = seed_of(statement, shuffle.V, shuffle.C)
    previous = generator(0) + shuffle.D[:-WIDTH]
    runs = (statement.U, shuffle.V, shuffle.C, previous, shuffle.D, shuffle.sb, shuffle.sv)
    rows = list(zip(range(1, len(statement.U) // WIDTH + 1), *(split(run, WIDTH) for run in runs), strict=True))
    parts = await compute.map(partial(_sum_rows, seed, c), rows, SECONDS_PER_SLOT)
    if await compute.call(partial(_recompute, seed, c, s, statement.K, shuffle.D, parts), 8 * MULTIPLY) != c:
        raise ProtocolError("the proof of shuffle does not hold", "bad-proof")
