"""Set-up and Steps 1 to 3 of `ristretto`. A feature has one list of slots for each weight, and one list of tags."""

import hmac
import itertools
from collections.abc import Callable, Sequence
from functools import partial

from ppia.errors import ProtocolError
from ppia.features import encodings
from ppia.features.shapes import Shape, Values
from ppia.suites.hashing import digest, prf
from ppia.suites.interface import Compute, Cost, Fields, Pending, Session, SetUp
from ppia.suites.lists import check_lengths, cut, flatten, keyed_and_padded, shuffled, split
from ppia.suites.ristretto import group, prover, verifier
from ppia.suites.ristretto.group import ORDER, WIDTH, Point
from ppia.suites.ristretto.proof import MULTIPLY, Shuffle, Statement

TAG_BYTES = 16


def element_point(key: bytes, feature: str, element: str) -> Point:
    return group.from_hash(prf(key, "ristretto/element", feature, element))


def tag_of(point: Point) -> bytes:
    return digest("ristretto/tag", point)[:TAG_BYTES]


def _seal(key: bytes, feature: str, weight: int, slots: Sequence[tuple[int, Point]]) -> Point:
    return group.total(
        group.times(group.scalar_from_hash(prf(key, "ristretto/seal", feature, weight, i)), group.check_point(slot))
        for i, slot in slots
    )


def _scale(scalar: int, points: Sequence[Point]) -> bytes:
    return b"".join(group.times(scalar, group.check_point(point)) for point in points)


def _sample_tags(feature: str, r: int, elements: Sequence[tuple[bytes, str]]) -> list[bytes]:
    return [tag_of(group.times(r, element_point(key, feature, element))) for key, element in elements]


def _slot_tags(unblind: int, points: Sequence[Point]) -> list[bytes]:
    return [tag_of(group.times(unblind, point)) for point in points]


class Ristretto:
    def __init__(self, feature: str, shape: Shape) -> None:
        self.feature = feature
        self.shape = shape
        self._counts = encodings.slot_counts(shape)
        self._tag_count = encodings.tag_count(shape)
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
        lists = zip(encodings.slots(self.shape, profile), self._counts, strict=True)
        for weight, (elements, count) in enumerate(lists, 1):
            padded = shuffled(keyed_and_padded(key, elements, count))
            slots = [element_point(slot_key, self.feature, element) for slot_key, element in padded]
            record["T"] += b"".join(slots)
            record["Z"] += _seal(key, self.feature, weight, list(enumerate(slots, 1)))
            advance(count / sum(self._counts))
        return SetUp({}, record)

    async def _scaled(self, record: Fields, scalar: int, compute: Compute) -> list[bytes]:
        check_lengths(record, self._record_lengths)
        batches = await compute.map(partial(_scale, scalar), split(record["T"] + record["Z"], WIDTH), MULTIPLY)
        return cut(b"".join(batches), self._record_lengths.values())

    async def blind(self, record: Fields, kappa: bytes, compute: Compute) -> Fields:
        T, Z = await self._scaled(record, group.scalar_from_hash(kappa), compute)
        return {"T": T, "Z": Z}

    async def challenge(self, stored: Fields, kappa: bytes, compute: Compute) -> Pending:
        theta = group.random_scalar()
        U, Z = await self._scaled(stored, theta, compute)
        return Pending({"U": U, "Z": Z}, theta * group.scalar_from_hash(kappa) % ORDER)

    def statements(self, session: Session, challenge: Fields, K: Point) -> list[Statement]:
        return [
            Statement(digest("ristretto/context", session.nonce, session.device_key, self.feature, weight), U, K)
            for weight, U in enumerate(cut(challenge["U"], self._list_lengths["V"]), 1)
        ]

    async def _check_seal(self, key: bytes, weight: int, U: bytes, Z: Point, compute: Compute) -> None:
        slots = list(enumerate(split(U, WIDTH), 1))
        parts = await compute.map(partial(_seal, key, self.feature, weight), slots, MULTIPLY)
        if not hmac.compare_digest(group.total(parts), group.check_point(Z)):
            raise ProtocolError("the challenge is not the profile that this device enrolled", "bad-seal")

    async def _tags(self, key: bytes, r: int, sample: Values, compute: Compute) -> bytes:
        elements = keyed_and_padded(key, encodings.tags(self.shape, sample), self._tag_count)
        return b"".join(
            sorted(flatten(await compute.map(partial(_sample_tags, self.feature, r), elements, 1.5 * MULTIPLY)))
        )

    async def respond(
        self, key: bytes, secrets: Fields, session: Session, challenge: Fields, sample: Values, compute: Compute
    ) -> Fields:
        check_lengths(challenge, {"U": self._record_lengths["T"], "Z": self._record_lengths["Z"]})
        r = group.random_scalar()
        K = group.times_base(r)
        statements = self.statements(session, challenge, K)
        seals = enumerate(zip(statements, split(challenge["Z"], WIDTH), strict=True), 1)
        # The seals are checked beside the rest of the work; if one fails, none of it leaves this call.
        *results, tags = await compute.gather(
            *(partial(prover.prove, statement, r, compute) for statement in statements),
            *(partial(self._check_seal, key, weight, statement.U, Z, compute) for weight, (statement, Z) in seals),
            partial(self._tags, key, r, sample, compute),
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
        matches = map(set(tags).__contains__, flatten(slot_tags))
        return encodings.score_from_slots(self.shape, [sum(itertools.islice(matches, n)) for n in self._counts])
