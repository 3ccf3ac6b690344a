"""Set-up and Steps 1 to 3 of `ristretto`, for one feature.

The profile is enrolled as lists of *slots*, each slot one point. A match in the first list is worth 1, in the second 2,
and so on: that is the list's *weight*. The sample is one list of *tags*. The *seal* is a sum over a list that only the
device can make, by which it knows that a challenge is its own profile and not a trap.

The functions before the class are jobs: each handles one batch, and may run in another thread or process.
"""

import hmac
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from ppia.errors import ProtocolError
from ppia.features.shapes import Shape, Values
from ppia.suites.hashing import digest, digests, prfs, prfs_with_own_keys
from ppia.suites.interface import Compute, Cost, Draft, Fields, Pending, Session, SetUp
from ppia.suites.lists import check_lengths, cut, flatten, keyed_and_padded, shuffled, split
from ppia.suites.ristretto import group, prover, verifier
from ppia.suites.ristretto.backend import Point
from ppia.suites.ristretto.group import ORDER, WIDTH
from ppia.suites.ristretto.proof import MULTIPLY, Shuffle, Statement

TAG_BYTES = 16


class _Drawn(NamedTuple):
    """What a device makes before its challenge comes."""

    r: int
    orders: list[prover.Order]  # one for each list
    tags: bytes


def _element_points(feature: str, elements: Sequence[tuple[bytes, str]]) -> list[Point]:
    """The spec's P(x), for each pair of a key and an element."""
    return group.from_hashes(prfs_with_own_keys("ristretto/element", feature, elements))


def _tags_of(encodings: bytes) -> list[bytes]:
    return [whole[:TAG_BYTES] for whole in digests("ristretto/tag", each=split(encodings, WIDTH))]


def element_point(key: bytes, feature: str, element: str) -> bytes:
    return group.encode(_element_points(feature, [(key, element)]))


def tag_of(encoding: bytes) -> bytes:
    return _tags_of(encoding)[0]


def _seal(key: bytes, feature: str, weight: int, slots: Sequence[tuple[int, bytes]]) -> bytes:
    """The share of the seal Z that comes from these slots, each given with its position."""
    positions, points = zip(*slots, strict=True)
    m = map(group.scalar_from_hash, prfs(key, "ristretto/seal", feature, weight, each=positions))
    return group.weighted_sum(m, group.decode(b"".join(points)))


def _scale(scalar: int, points: Sequence[bytes]) -> bytes:
    return group.multiply(scalar, group.decode(b"".join(points)))


def _sample_tags(feature: str, r: int, elements: Sequence[tuple[bytes, str]]) -> list[bytes]:
    return _tags_of(group.multiply(r, _element_points(feature, elements)))


def _slot_tags(unblind: int, points: Sequence[bytes]) -> list[bytes]:
    return _tags_of(_scale(unblind, points))


def _check_distinct(slots: bytes) -> None:
    """One tag would match every copy of a slot, in its own list or another. A point has only one encoding."""
    if len(set(split(slots, WIDTH))) * WIDTH != len(slots):
        raise ProtocolError("the record has two equal slots, so one element would count twice", "bad-value")


class Ristretto:
    """Implements `Suite`, which says who calls each method."""

    def __init__(self, feature: str, shape: Shape) -> None:
        self.feature = feature
        self.shape = shape
        self._counts = shape.slot_counts()
        self._tag_count = shape.tag_count()
        slots = sum(self._counts)
        self._record_lengths = {"T": slots * WIDTH, "Z": len(self._counts) * WIDTH}
        self._list_lengths = {name: [Shuffle.lengths(n)[name] for n in self._counts] for name in Shuffle._fields}
        self._response_lengths = {name: sum(lengths) for name, lengths in self._list_lengths.items()}
        self._response_lengths |= {"K": WIDTH, "tags": self._tag_count * TAG_BYTES}
        self.cost = Cost(
            set_up=slots * 1.5 * MULTIPLY,
            device=slots * (prover.SECONDS_PER_SLOT + MULTIPLY) + self._tag_count * 1.5 * MULTIPLY,
            carrier=slots * (verifier.SECONDS_PER_SLOT + 2 * MULTIPLY),
            message_bytes=sum(self._response_lengths.values()),
        )

    def set_up(self, key: bytes, profile: Values, advance: Callable[[float], None]) -> SetUp:
        record = {"T": b"", "Z": b""}
        lists = zip(self.shape.slots(profile), self._counts, strict=True)
        for weight, (elements, count) in enumerate(lists, 1):
            padded = shuffled(keyed_and_padded(key, elements, count))
            slots = group.encode(_element_points(self.feature, padded))
            record["T"] += slots
            record["Z"] += _seal(key, self.feature, weight, list(enumerate(split(slots, WIDTH), 1)))
            advance(count / sum(self._counts))
        return SetUp({}, record)

    async def _scaled(self, record: Fields, scalar: int, compute: Compute) -> list[bytes]:
        check_lengths(record, self._record_lengths)
        batches = await compute.map(partial(_scale, scalar), split(record["T"] + record["Z"], WIDTH), MULTIPLY)
        return cut(b"".join(batches), self._record_lengths.values())

    async def blind(self, record: Fields, kappa: bytes, compute: Compute) -> Fields:
        T, Z = await self._scaled(record, group.scalar_from_hash(kappa), compute)
        _check_distinct(T)
        return {"T": T, "Z": Z}

    async def challenge(self, stored: Fields, kappa: bytes, compute: Compute) -> Pending:
        theta = group.random_scalar()
        U, Z = await self._scaled(stored, theta, compute)
        return Pending({"U": U, "Z": Z}, theta * group.scalar_from_hash(kappa) % ORDER)

    def statements(self, session: Session, challenge: Fields, K: bytes) -> list[Statement]:
        return [
            Statement(digest("ristretto/context", session.nonce, session.device_key, self.feature, weight), U, K)
            for weight, U in enumerate(cut(challenge["U"], self._list_lengths["V"]), 1)
        ]

    async def _check_seal(self, key: bytes, weight: int, U: bytes, Z: bytes, compute: Compute) -> None:
        slots = list(enumerate(split(U, WIDTH), 1))
        parts = await compute.map(partial(_seal, key, self.feature, weight), slots, MULTIPLY)
        if not hmac.compare_digest(group.add(*parts), group.check_point(Z)):
            raise ProtocolError("the challenge is not the profile that this device enrolled", "bad-seal")

    async def _tags(self, key: bytes, r: int, sample: Values, compute: Compute) -> bytes:
        elements = keyed_and_padded(key, self.shape.tags(sample), self._tag_count)
        return b"".join(
            sorted(flatten(await compute.map(partial(_sample_tags, self.feature, r), elements, 1.5 * MULTIPLY)))
        )

    async def draft(self, key: bytes, secrets: Fields, sample: Values, compute: Compute) -> Draft:
        r = group.random_scalar()
        *orders, tags = await compute.gather(
            *(partial(prover.draw_order, count, compute) for count in self._counts),
            partial(self._tags, key, r, sample, compute),
        )
        unused = [_Drawn(r, orders, tags)]

        async def finish(session: Session, challenge: Fields) -> Fields:
            if not unused:  # Two proofs under the same masks would give the order away, and so what matches.
                raise RuntimeError("a draft answers only one challenge")
            return await self._finish(key, unused.pop(), session, challenge, compute)

        return finish

    async def respond(
        self, key: bytes, secrets: Fields, session: Session, challenge: Fields, sample: Values, compute: Compute
    ) -> Fields:
        return await (await self.draft(key, secrets, sample, compute))(session, challenge)

    async def _finish(self, key: bytes, drawn: _Drawn, session: Session, challenge: Fields, compute: Compute) -> Fields:
        check_lengths(challenge, {"U": self._record_lengths["T"], "Z": self._record_lengths["Z"]})
        r, orders, tags = drawn
        K = group.times_base(r)
        statements = self.statements(session, challenge, K)
        seals = enumerate(zip(statements, split(challenge["Z"], WIDTH), strict=True), 1)
        # The seals are checked beside the rest of the work; if one fails, none of it leaves this call.
        results = await compute.gather(
            *(partial(prover.prove, *pair, r, compute) for pair in zip(statements, orders, strict=True)),
            *(partial(self._check_seal, key, weight, statement.U, Z, compute) for weight, (statement, Z) in seals),
        )
        runs = map(b"".join, zip(*results[: len(statements)], strict=True))
        return dict(zip(Shuffle._fields, runs, strict=True)) | {"K": K, "tags": tags}

    async def score(self, pending: Pending, session: Session, response: Fields, compute: Compute) -> int:
        check_lengths(response, self._response_lengths)
        tags = split(response["tags"], TAG_BYTES)
        if any(left >= right for left, right in itertools.pairwise(tags)):
            raise ProtocolError("the tags are not distinct and in ascending order", "bad-value")
        statements = self.statements(session, pending.challenge, response["K"])
        shuffles = map(Shuffle, *(cut(response[name], lengths) for name, lengths in self._list_lengths.items()))
        unblind = partial(_slot_tags, pow(pending.exponent, -1, ORDER))
        *_, slot_tags = await compute.gather(
            *(partial(verifier.verify, *pair, compute) for pair in zip(statements, shuffles, strict=True)),
            partial(compute.map, unblind, split(response["V"], WIDTH), MULTIPLY),
        )
        _check_distinct(response["V"])  # for a record that an earlier version stored without this check
        matches = map(set(tags).__contains__, flatten(slot_tags))
        return self.shape.score_from_slots([sum(itertools.islice(matches, n)) for n in self._counts])
