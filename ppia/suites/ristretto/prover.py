"""The device's shuffle and its proof. Nothing here depends on the sample.

The work has five stages. The first, second and fourth do nearly all the arithmetic, in batches that run side by side:

1. `_commit` commits to a new order, giving C. It needs no challenge, so `draw_order` runs it early.
2. `_shuffle` multiplies the points in that order, giving V.
3. `_plan` hashes those, and works out every scalar of the chain D.
4. `_announce` turns the scalars into points.
5. `_answer` hashes the points to get the challenge c, and answers it.

Almost every scalar here is secret, so this module calls none of the group's `public_` functions.
"""

import functools
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from ppia.suites.interface import Compute
from ppia.suites.lists import flatten, shuffled, split
from ppia.suites.ristretto import group
from ppia.suites.ristretto.group import ORDER, WIDTH, encode_scalar, random_scalars
from ppia.suites.ristretto.proof import MULTIPLY, J, Shuffle, Statement, challenge_of, coefficients, seed_of

_COMMIT_SECONDS = 1.5 * MULTIPLY
_SHUFFLE_SECONDS = MULTIPLY
_ANNOUNCE_SECONDS = 4 * MULTIPLY
_SCALAR_SECONDS = MULTIPLY / 10
SECONDS_PER_SLOT = _COMMIT_SECONDS + _SHUFFLE_SECONDS + _ANNOUNCE_SECONDS


class _Place(NamedTuple):
    """One position of the shuffled list. It gets the point that is at position `source` of U."""

    source: int
    a: int
    C: bytes
    ev: int


class Order(NamedTuple):
    """A secret order, and the masks for proving it. It serves one proof."""

    places: list[_Place]
    t3_shares: list[bytes]


class _Link(NamedTuple):
    """One position of the chain.

    The spec defines each D from the one before it. Here D and L are given as (x, y), meaning x·G + y·J₀, so that no
    link waits for another, and both points that are multiplied have tables.
    """

    V: bytes
    D: tuple[int, int]
    L: tuple[int, int]
    v: int
    b: int
    eb: int
    ev: int


class _Plan(NamedTuple):
    seed: bytes
    C: bytes
    links: list[_Link]
    witnesses: list[int]  # the four secrets that s₁ to s₄ prove knowledge of
    e: list[int]  # the masks that hide them


class _Announcement(NamedTuple):
    """One batch's points, and its share of a sum."""

    D: bytes
    L: bytes
    t4: bytes


def _commit(batch: Sequence[tuple[int, int]]) -> tuple[list[_Place], bytes]:
    positions, sources = zip(*batch, strict=True)
    generators, a, ev = list(map(J, positions)), random_scalars(len(batch)), random_scalars(len(batch))
    C = group.add_base_multiples(a, generators)
    return list(map(_Place, sources, a, split(C, WIDTH), ev)), group.weighted_sum(ev, generators)


def _shuffle(r: int, U: Sequence[bytes]) -> bytes:
    return group.multiply(r, group.decode(b"".join(U)))


def _plan(statement: Statement, r: int, places: list[_Place], V: bytes) -> _Plan:
    C = b"".join(place.C for place in sorted(places))  # C travels in the order of U
    seed = seed_of(statement, V, C)
    all_v = coefficients(seed, (place.source for place in places))
    all_b, all_eb = random_scalars(len(places)), random_scalars(len(places))
    links = []
    beta, product = 0, 1  # the latest D is beta·G + product·J₀
    for place, point, v, b, eb in zip(places, split(V, WIDTH), all_v, all_b, all_eb, strict=True):
        L = ((eb + place.ev * beta) % ORDER, place.ev * product % ORDER)
        beta, product = (b + v * beta) % ORDER, v * product % ORDER
        links.append(_Link(point, (beta, product), L, v, b, eb, place.ev))
    sum_a = sum(place.a for place in places)
    sum_au = sum(place.a * v for place, v in zip(places, all_v, strict=True))
    return _Plan(seed, C, links, [sum_a, beta, sum_au, r], random_scalars(4))


@functools.cache
def _table_of_J0() -> Any:
    return group.make_table(J(0))


def _announce(e4_over_r: int, links: Sequence[_Link]) -> _Announcement:
    V, D, L, all_v, _, _, all_ev = zip(*links, strict=True)
    # The spec's t₄ has a sum over V and a sum over U. Each V is r times a U, so one sum over V serves for both.
    t4_scalars = [ev - e4_over_r * v for ev, v in zip(all_ev, all_v, strict=True)]
    return _Announcement(
        D=group.two_base_sums([x for x, _ in D], [y for _, y in D], _table_of_J0()),
        L=group.two_base_sums([x for x, _ in L], [y for _, y in L], _table_of_J0()),
        t4=group.weighted_sum(t4_scalars, group.decode(b"".join(V))),
    )


def _answer(plan: _Plan, t3_shares: list[bytes], parts: list[_Announcement]) -> Shuffle:
    t1, t2, e3_times_G, t5 = map(group.times_base, plan.e)
    t3 = group.add(e3_times_G, *t3_shares)
    t4 = group.add(*(part.t4 for part in parts))
    D = b"".join(part.D for part in parts)
    c = challenge_of(plan.seed, D, b"".join(part.L for part in parts), [t1, t2, t3, t4, t5])
    return Shuffle(
        V=b"".join(link.V for link in plan.links),
        C=plan.C,
        D=D,
        c=encode_scalar(c),
        s=b"".join(encode_scalar(e - c * witness) for e, witness in zip(plan.e, plan.witnesses, strict=True)),
        sb=b"".join(encode_scalar(link.eb - c * link.b) for link in plan.links),
        sv=b"".join(encode_scalar(link.ev - c * link.v) for link in plan.links),
    )


async def draw_order(slots: int, compute: Compute) -> Order:
    batches = await compute.map(_commit, list(enumerate(shuffled(range(1, slots + 1)), 1)), _COMMIT_SECONDS)
    return Order(flatten(places for places, _ in batches), [share for _, share in batches])


async def prove(statement: Statement, order: Order, r: int, compute: Compute) -> Shuffle:
    """Put U in this order, multiply it by r, and prove it. The result answers one challenge, once."""
    U, places = split(statement.U, WIDTH), order.places
    V = await compute.map(partial(_shuffle, r), [U[place.source - 1] for place in places], _SHUFFLE_SECONDS)
    plan = await compute.call(partial(_plan, statement, r, places, b"".join(V)), len(U) * _SCALAR_SECONDS)
    e4_over_r = plan.e[3] * pow(r, -1, ORDER) % ORDER
    parts = await compute.map(partial(_announce, e4_over_r), plan.links, _ANNOUNCE_SECONDS)
    answer = partial(_answer, plan, order.t3_shares, parts)
    return await compute.call(answer, 2 * MULTIPLY + len(U) * _SCALAR_SECONDS / 4)
