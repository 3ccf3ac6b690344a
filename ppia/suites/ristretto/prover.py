"""The device's shuffle and its proof. Nothing here depends on the sample; each result answers one challenge, once."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from ppia.suites.interface import Compute
from ppia.suites.lists import flatten, shuffled, split
from ppia.suites.ristretto.group import ORDER, WIDTH, Point, add, encode_scalar, random_scalar, times, times_base, total
from ppia.suites.ristretto.proof import MULTIPLY, Shuffle, Statement, challenge_of, generator, seed_of, weight

SECONDS_PER_SLOT = 6.5 * MULTIPLY
_SCALAR_WORK = MULTIPLY / 10


class _Moved(NamedTuple):
    """Output position i, which holds input `source` = π(i)."""

    source: int
    V: Point
    a: int
    C: Point


class _Link(NamedTuple):
    """Position i of the chain. D and F are given by their coefficients of G and H_0, so links are independent."""

    position: int
    V: Point
    D: tuple[int, int]
    F: tuple[int, int]
    v: int
    b: int
    wb: int
    wv: int


class _Plan(NamedTuple):
    seed: bytes
    C: bytes
    links: list[_Link]
    witnesses: list[int]  # what s1..s4 prove knowledge of
    w: list[int]


class _Announced(NamedTuple):
    D: bytes
    F: bytes
    t3: Point
    t4: Point


def _move(r: int, batch: Sequence[tuple[int, tuple[int, Point]]]) -> list[_Moved]:
    moved = []
    for position, (source, U) in batch:
        a = random_scalar()
        moved.append(_Moved(source, times(r, U), a, add(times_base(a), generator(position))))
    return moved


def _plan(statement: Statement, r: int, moved: list[_Moved]) -> _Plan:
    C = b"".join(each.C for each in sorted(moved))
    seed = seed_of(statement, b"".join(each.V for each in moved), C)
    links, beta, gamma = [], 0, 1
    for position, each in enumerate(moved, 1):
        v, b, wb, wv = weight(seed, each.source), random_scalar(), random_scalar(), random_scalar()
        F = ((wb + wv * beta) % ORDER, wv * gamma % ORDER)
        beta, gamma = (b + v * beta) % ORDER, v * gamma % ORDER
        links.append(_Link(position, each.V, (beta, gamma), F, v, b, wb, wv))
    weighted = sum(each.a * link.v for each, link in zip(moved, links, strict=True))
    return _Plan(
        seed, C, links, [sum(each.a for each in moved), beta, weighted, r], [random_scalar() for _ in range(4)]
    )


def _combine(coefficients: tuple[int, int]) -> Point:
    return add(times_base(coefficients[0]), times(coefficients[1], generator(0)))


def _announce(w4_over_r: int, links: Sequence[_Link]) -> _Announced:
    return _Announced(
        D=b"".join(_combine(link.D) for link in links),
        F=b"".join(_combine(link.F) for link in links),
        t3=total(times(link.wv, generator(link.position)) for link in links),
        t4=total(times(link.wv - w4_over_r * link.v, link.V) for link in links),
    )


def _answer(plan: _Plan, parts: list[_Announced]) -> Shuffle:
    t1, t2, t3, t5 = map(times_base, plan.w)
    t3 = total([t3, *(part.t3 for part in parts)])
    t4 = total(part.t4 for part in parts)
    D = b"".join(part.D for part in parts)
    c = challenge_of(plan.seed, D, b"".join(part.F for part in parts), [t1, t2, t3, t4, t5])
    return Shuffle(
        V=b"".join(link.V for link in plan.links),
        C=plan.C,
        D=D,
        c=encode_scalar(c),
        s=b"".join(encode_scalar(w - c * witness) for w, witness in zip(plan.w, plan.witnesses, strict=True)),
        sb=b"".join(encode_scalar(link.wb - c * link.b) for link in plan.links),
        sv=b"".join(encode_scalar(link.wv - c * link.v) for link in plan.links),
    )


async def prove(statement: Statement, r: int, compute: Compute) -> Shuffle:
    inputs = list(enumerate(shuffled(enumerate(split(statement.U, WIDTH), 1)), 1))
    moved = flatten(await compute.map(partial(_move, r), inputs, 1.5 * MULTIPLY))
    plan = await compute.call(partial(_plan, statement, r, moved), len(moved) * _SCALAR_WORK)
    w4_over_r = plan.w[3] * pow(r, -1, ORDER) % ORDER
    parts = await compute.map(partial(_announce, w4_over_r), plan.links, 5 * MULTIPLY)
    return await compute.call(partial(_answer, plan, parts), 2 * MULTIPLY + len(moved) * _SCALAR_WORK / 4)
