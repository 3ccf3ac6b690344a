"""What every kind of feature must be able to do.

A shape is a frozen struct. Its fields travel to the device at enrolment, and never change for that device. Its methods
are all that differs between kinds, as far as the protocol goes, so the policy and the suites need not know
which kind they have. mypy names any abstract method that a new kind lacks.

Both suites can only count the elements that two lists have in common. An *encoding* turns a profile and a sample into
lists from whose matches the score follows. protocol_spec/features.md defines each kind's encodings.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from msgspec import Meta, Struct

from ppia.errors import BadInput
from ppia.inputs.names import unknown_name

MAX_SIZE = 4096
# A profile or a sample may have these keys too, so that a record of `ppia calibrate` can serve as one unchanged.
RECORD_LABELS = ("user", "role")

Size = Annotated[int, Meta(ge=1, le=MAX_SIZE)]
# Checked values of one feature: normalised strings, or a vector's levels. Empty when the feature has none.
Values = tuple[Any, ...]
Scorer = Callable[[Values], int]
# Turns elements into numbers under the device's key, and pads the list to the given length.
HashAndPad = Callable[[Sequence[str], int], list[int]]


class Shape(Struct, frozen=True, forbid_unknown_fields=True, kw_only=True, dict=True, tag_field="kind"):
    """One kind of feature. A subclass's tag is the `kind` that a policy names."""

    # The policy file

    Keys: ClassVar[type[Struct]]  # the keys of its table, besides `kind`, `weight` and the thresholds

    @classmethod
    @abstractmethod
    def from_keys(cls, keys: Any, folder: Path) -> Self:
        """The shape that a table of `Keys` describes. Its paths are relative to `folder`."""

    @property
    def ignored_count(self) -> int:
        """How many ignored values travel with the shape. A policy limits their total."""
        return 0

    @property
    def table_row_count(self) -> int:
        """The same for the rows of a similarity table."""
        return 0

    # Values

    @property
    @abstractmethod
    def most_values(self) -> int:
        """How many values a full profile or sample has."""

    @property
    def positions(self) -> int:
        """How many numbers in a fixed order make one reading, or 0 if each value stands alone."""
        return 0

    @abstractmethod
    def checked(self, raw: Sequence[object]) -> Values:
        """The values in a list that a person or a program gave, even if there are too many. Raises `BadInput`."""

    def trim(self, values: Values) -> Values:
        """Those of some checked values that count under this shape."""
        return values[: self.most_values]

    def prepare(self, raw: Sequence[object]) -> Values:
        """A profile or a sample, ready to be scored or encoded."""
        return self.checked(raw)[: self.most_values]

    # Scores and thresholds

    lower_is_better: ClassVar[bool] = False  # true if the score is a distance

    @property
    @abstractmethod
    def highest_score(self) -> int:
        """No score is above this, and none is below 0."""

    @abstractmethod
    def scorer(self, profile: Values) -> Scorer:
        """A function that scores samples against this profile in plaintext. Both suites must agree with it."""

    @property
    def worst_score(self) -> int:
        """The score when the profile or the sample has no values."""
        return self.highest_score if self.lower_is_better else 0

    @property
    def score_name(self) -> str:
        return "distance" if self.lower_is_better else "score"

    @classmethod
    def threshold_key(cls) -> str:
        """What a policy file calls the threshold."""
        return "at_most" if cls.lower_is_better else "at_least"

    @property
    def thresholds(self) -> range:
        """Every threshold that a policy may have, from strict to loose. None of them passes `worst_score`."""
        return range(self.highest_score) if self.lower_is_better else range(self.highest_score, 0, -1)

    def passes(self, score: int, threshold: int) -> bool:
        return score <= threshold if self.lower_is_better else score >= threshold

    def boundary(self, threshold: int) -> float:
        """Halfway between the last score that passes and the first that fails, which is where a plot draws the line."""
        return threshold + (0.5 if self.lower_is_better else -0.5)

    def dissimilarity(self, score: int) -> float:
        """The paper's measure, for the audit log: a distance as it is, and otherwise 1 / score."""
        if self.lower_is_better:
            return score
        return 1 / score if score else math.inf

    @abstractmethod
    def fewest_values(self, threshold: int) -> int:
        """A profile or a sample with fewer values than this cannot pass, whatever they are."""

    def threshold_warning(self, threshold: int) -> str | None:
        """Why an allowed threshold is unwise, as the rest of a sentence that begins "at_most = 9"."""
        return None

    # The encoding for `ristretto`. The profile becomes lists of *slots*, and the sample one list of *tags*. A match in
    # the first list is worth 1, in the second 2, and so on. The suite pads each list to its count.

    @property
    def highest_weight(self) -> int:
        """The most that one match is worth, which is also the number of lists."""
        return 1

    @abstractmethod
    def slot_counts(self) -> list[int]: ...

    @abstractmethod
    def slots(self, profile: Values) -> list[list[str]]: ...

    @abstractmethod
    def tag_count(self) -> int: ...

    @abstractmethod
    def tags(self, sample: Values) -> list[str]: ...

    @abstractmethod
    def score_from_slots(self, matches: Sequence[int]) -> int:
        """The score, from the number of matches in each list."""

    # The encoding for `paillier`. The profile becomes the *roots* of a polynomial, and the sample the numbers at which
    # it is evaluated. An *evaluation* at a root is a match.

    # If false, the lists hold small numbers that are neither hashed nor padded, and their counts are only upper bounds.
    hashes_and_pads: ClassVar[bool] = True

    @abstractmethod
    def root_count(self) -> int: ...

    @abstractmethod
    def roots(self, profile: Values, hash_and_pad: HashAndPad) -> list[int]: ...

    @abstractmethod
    def evaluation_count(self) -> int: ...

    @abstractmethod
    def evaluations(self, sample: Values, hash_and_pad: HashAndPad) -> list[int]: ...

    @abstractmethod
    def score_from_roots(self, matches: int, roots: int, evaluations: int) -> int:
        """The score, from the number of matches and the lengths of the two lists."""


class Prepared(NamedTuple):
    values: dict[str, Values]
    warnings: list[str]


def prepare(shapes: Mapping[str, Shape], raw: Mapping[str, object], what: str) -> Prepared:
    """A whole profile or sample: values for every feature, empty where `raw` has none.

    Errors may quote a value, so never log them.
    """
    for name in raw:
        if name not in shapes and name not in RECORD_LABELS:
            raise unknown_name(what, "feature", name, shapes)
    prepared = Prepared({}, [])
    for name, shape in shapes.items():
        given = raw.get(name)
        if given is None:
            given = []
        try:
            if not isinstance(given, list | tuple):
                raise BadInput("expected a list of values in square brackets")
            values, most = shape.checked(given), shape.most_values
        except BadInput as error:
            raise BadInput(f"{what}: {name}: {error}") from None
        prepared.values[name] = values[:most]
        if len(values) > most:
            prepared.warnings.append(
                f"{what}: {name} has {len(values)} values; those past the policy's size, {most}, are dropped"
            )
    return prepared
