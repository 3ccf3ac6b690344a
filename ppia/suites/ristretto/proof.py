"""The Terelius-Wikström proof of shuffle: its parts, and the hashes that prover and verifier share.

Letters follow protocol_spec/ristretto.md; positions count from 1, as they do there.
"""

import functools
from typing import NamedTuple

from ppia.features.policy import MAX_SLOTS
from ppia.suites.hashing import digest
from ppia.suites.ristretto import group
from ppia.suites.ristretto.group import Point

# CPU seconds of one multiplication and its share of additions: the unit of every estimate.
MULTIPLY = 100e-6


class Statement(NamedTuple):
    """The claim is that V is `U`, permuted and multiplied by the r in `K`."""

    context: bytes
    U: bytes
    K: Point


class Shuffle(NamedTuple):
    """V and its proof, encoded as they travel."""

    V: bytes
    C: bytes
    D: bytes
    c: bytes
    s: bytes
    sb: bytes
    sv: bytes

    @staticmethod
    def lengths(slots: int) -> dict[str, int]:
        run = slots * group.WIDTH
        return {"V": run, "C": run, "D": run, "c": group.WIDTH, "s": 4 * group.WIDTH, "sb": run, "sv": run}


@functools.lru_cache(maxsize=MAX_SLOTS + 1)
def generator(index: int) -> Point:
    return group.from_hash(digest("ristretto/generator", index))


def seed_of(statement: Statement, V: bytes, C: bytes) -> bytes:
    return digest("ristretto/seed", statement.context, statement.U, V, statement.K, C)


def weight(seed: bytes, position: int) -> int:
    return group.scalar_from_hash(digest("ristretto/weight", seed, position))


def challenge_of(seed: bytes, D: bytes, F: bytes, t: list[Point]) -> int:
    return group.scalar_from_hash(digest("ristretto/challenge", seed, D, F, *t))
