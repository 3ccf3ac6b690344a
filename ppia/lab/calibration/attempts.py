"""Every sample against every profile, kept so that a rule can be tried on all of them in milliseconds.

An *attempt* is one sample against one profile. It is *genuine* if both are one user's, and otherwise an *impostor's*.

A set of attempts is a *mask*: one integer, with a row of bits for each profile, and in it a bit for each sample. A
number for each attempt, such as its score, is a list of masks, one for each binary digit from the lowest up. This is
known as bit slicing. One `&` then works on millions of attempts, and a score takes less than two bytes.
"""

import functools
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from ppia.features.policy import Rule
from ppia.features.shapes import Shape
from ppia.lab.calibration.population import Column, Population
from ppia.lab.calibration.rates import Estimate, Histograms, Rates, interval

Mask = int
Digits = list[Mask]
Progress = Callable[[float], None]

# For each bit of a byte, the table with which `bytes.translate` turns a byte into that bit's "0" or "1".
_BIT_TABLES = [bytes(ord("0") + (byte >> bit & 1) for byte in range(256)) for bit in range(8)]


class Scores(NamedTuple):
    """One feature's score in every attempt."""

    histograms: Histograms
    digits: Digits


def _row_bytes(samples: int) -> int:
    return (samples + 7) // 8


def _packed(bits: bytes) -> bytes:
    """A mask's row, from a "0" or a "1" for each sample."""
    length = _row_bytes(len(bits))
    return int(bits.ljust(8 * length, b"0"), 2).to_bytes(length)


def _digit_rows(scores: list[int], digits: int) -> list[bytes]:
    if digits <= 8:
        octets = [bytes(scores)]
    else:
        octets = [bytes(score >> shift & 255 for score in scores) for shift in range(0, digits, 8)]
    return [_packed(octets[digit // 8].translate(_BIT_TABLES[digit % 8])) for digit in range(digits)]


def score_feature(shape: Shape, column: Column, owners: Sequence[int], progress: Progress) -> Scores:
    own: dict[int, list[int]] = {}
    for position, owner in enumerate(owners):
        own.setdefault(owner, []).append(position)
    everybody: Counter[int] = Counter()
    genuine: Counter[int] = Counter()
    digits = [bytearray() for _ in range(shape.highest_score.bit_length())]
    for user, profile in enumerate(column.profiles):
        scores = list(map(shape.scorer(profile), column.samples))
        everybody.update(scores)
        genuine.update(scores[position] for position in own.get(user, ()))
        for digit, row in zip(digits, _digit_rows(scores, len(digits)), strict=True):
            digit.extend(row)
        progress((user + 1) / len(column.profiles))
    return Scores(Histograms(genuine, everybody - genuine), [int.from_bytes(digit) for digit in digits])


def _at_least(digits: Digits, least: int, every: Mask) -> Mask:
    """The attempts whose number is `least` or more. A higher digit overrules what the lower ones said."""
    if least <= 0:
        return every
    if least >> len(digits):
        return 0
    reached = every
    for place, digit in enumerate(digits):
        if least >> place & 1:
            reached &= digit
        else:
            reached |= digit
    return reached


def _add(digits: Digits, amount: int, where: Mask) -> None:
    """Add `amount` to the number of each attempt in `where`, digit by digit with a carry."""
    carry = 0
    for place, digit in enumerate(digits):
        if amount >> place & 1:
            odd = digit ^ where
            digits[place] = odd ^ carry
            carry = (digit & where) | (odd & carry)
        else:
            digits[place] = digit ^ carry
            carry &= digit


class Trial:
    """The attempts on which a rule is judged."""

    def __init__(self, genuine: Mask, impostor: Mask) -> None:
        self.genuine = genuine
        self.impostor = impostor
        self.genuine_count = genuine.bit_count()
        self.impostor_count = impostor.bit_count()

    def rates(self, accepted: Mask) -> Rates:
        let_in = (accepted & self.impostor).bit_count()
        refused = self.genuine_count - (accepted & self.genuine).bit_count()
        return Rates(let_in / self.impostor_count, refused / self.genuine_count)


class Attempts:
    """All attempts of a population, with each feature's scores."""

    def __init__(self, population: Population, shapes: Mapping[str, Shape], scores: Mapping[str, Scores]) -> None:
        self.users = population.users
        self.shapes = shapes
        self.scores = scores
        self._owners = population.owners
        self._width = _row_bytes(len(self._owners))
        self._every = self.against(range(self.users))
        own = bytearray(self.users * self._width)
        for position, owner in enumerate(self._owners):
            if owner < self.users:
                own[owner * self._width + position // 8] |= 128 >> position % 8
        genuine = int.from_bytes(own)
        self.whole = Trial(genuine, self._every ^ genuine)
        # A search moves one threshold at a time, so most of the others are asked for again.
        self.passing = functools.lru_cache(maxsize=len(shapes) + 2)(self._passing)

    def _rows(self, users: Collection[int], row: bytes) -> Mask:
        blank = bytes(self._width)
        return int.from_bytes(b"".join(row if user in users else blank for user in range(self.users)))

    def against(self, users: Collection[int]) -> Mask:
        """The attempts against these users' profiles."""
        return self._rows(users, _packed(b"1" * len(self._owners)))

    def without(self, users: Collection[int]) -> Trial:
        """The attempts that have neither a profile nor a sample of these users."""
        row = _packed(b"".join(b"0" if owner in users else b"1" for owner in self._owners))
        kept = self._rows(set(range(self.users)).difference(users), row)
        return Trial(self.whole.genuine & kept, self.whole.impostor & kept)

    def _passing(self, name: str, threshold: int) -> Mask:
        digits = self.scores[name].digits
        if self.shapes[name].lower_is_better:
            return self._every ^ _at_least(digits, threshold + 1, self._every)
        return _at_least(digits, threshold, self._every)

    def varying(self, rule: Rule, names: Sequence[str]) -> Callable[[Mapping[str, int]], Mask]:
        """A function from thresholds for a few features to the attempts that the rule then accepts.

        The votes of the other features are counted only once.
        """
        votes = [0] * sum(rule.weights.values()).bit_length()
        for name in rule.weights.keys() - set(names):
            _add(votes, rule.weights[name], self.passing(name, rule.thresholds[name]))
        others_give = functools.cache(lambda needed: _at_least(votes, needed, self._every))

        def carried(thresholds: Mapping[str, int], voters: Sequence[str], needed: int) -> Mask:
            if not voters:
                return others_give(needed)
            name, *rest = voters
            with_it = self.passing(name, thresholds[name]) & carried(thresholds, rest, needed - rule.weights[name])
            return with_it | carried(thresholds, rest, needed)

        return lambda thresholds: carried(thresholds, names, rule.needed)

    def accepted(self, rule: Rule) -> Mask:
        return self.varying(rule, ())({})

    def _by_owner(self, mask: Mask) -> Counter[int]:
        """How many of the attempts were made with each user's samples."""
        rows = mask.to_bytes(self.users * self._width)
        counts: Counter[int] = Counter()
        for position, owner in enumerate(self._owners):
            column = rows[position // 8 :: self._width]
            counts[owner] += column.translate(_BIT_TABLES[7 - position % 8]).count(b"1")
        return counts

    def _by_either_user(self, mask: Mask) -> Counter[int]:
        """How many of the attempts each user had a part in, as the impostor or as the victim."""
        rows = mask.to_bytes(self.users * self._width)
        counts = self._by_owner(mask)
        for user in range(self.users):
            counts[user] += int.from_bytes(rows[user * self._width : (user + 1) * self._width]).bit_count()
        return counts

    def estimate(self, accepted: Mask) -> Estimate:
        """The error rates if these attempts are accepted, with their intervals."""
        far, frr = self.whole.rates(accepted)
        impostor = +self._by_either_user(self.whole.impostor)
        genuine = +self._by_owner(self.whole.genuine)
        let_in = self._by_either_user(self.whole.impostor & accepted)
        refused = self._by_owner(self.whole.genuine & ~accepted)
        pairs_of_users = min(len(impostor) * (len(impostor) - 1) // 2, self.users * len(set(self._owners)))
        return Estimate(
            far,
            frr,
            interval(far, let_in, impostor, self.whole.impostor_count, pairs_of_users),
            interval(frr, refused, genuine, self.whole.genuine_count, len(genuine)),
        )
