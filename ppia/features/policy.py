"""A policy is a shape, which devices pin, and a rule, which only the carrier knows and may change at any time."""

import re
from collections.abc import Mapping
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from ppia.features import encodings, normalise
from ppia.features.shapes import Shape, SimilarityShape, VectorShape
from ppia.features.similarity import Table
from ppia.features.values import RECORD_LABELS

MAX_FEATURES = 16
MAX_SHAPE_BYTES = 2**20
MAX_IGNORED_IN_ALL = 50_000
MAX_ROWS_IN_ALL = 20_000
MAX_LISTS = 128
MAX_SLOTS = 16384
MAX_ROOTS = 1024
MAX_PROBES = 2048

SuiteName = Literal["ristretto", "paillier"]
Weight = Annotated[int, Meta(ge=1, le=1000)]


def _at_most(found: int, limit: int, what: str) -> None:
    if found > limit:
        raise ValueError(f"the policy needs {found} {what}, past the limit of {limit}; use smaller features")


class PolicyShape(Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    suite: SuiteName
    paillier_bits: Literal[0, 1024, 2048, 3072] = 0
    normalisation: int = normalise.VERSION
    features: dict[str, Shape]

    def __post_init__(self) -> None:
        if self.normalisation != normalise.VERSION:
            raise ValueError(f"normalisation version {self.normalisation} is unknown to this ppia; upgrade it")
        if (self.suite == "paillier") != bool(self.paillier_bits):
            raise ValueError('paillier_bits goes with suite = "paillier"')
        if not 1 <= len(self.features) <= MAX_FEATURES:
            raise ValueError(f"a policy has 1 to {MAX_FEATURES} features, each in a table such as [features.sites]")
        for name in self.features:
            if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,63}", name) or name in RECORD_LABELS:
                raise ValueError(
                    f"'{name}' cannot name a feature: use a letter, then up to 63 letters, digits, '-' or '_', "
                    "and not 'user' or 'role'"
                )
        _at_most(len(msgspec.msgpack.encode(self)), MAX_SHAPE_BYTES, "bytes")
        shapes = self.features.values()
        # Together with the other limits, these two keep an offer within a frame's number of items.
        _at_most(sum(len(getattr(shape, "ignore", ())) for shape in shapes), MAX_IGNORED_IN_ALL, "ignored values")
        tables = (shape.similarity for shape in shapes if isinstance(shape, SimilarityShape))
        _at_most(sum(len(table.rows) for table in tables if isinstance(table, Table)), MAX_ROWS_IN_ALL, "table rows")
        if self.suite == "paillier":
            _at_most(sum(map(encodings.root_count, shapes)), MAX_ROOTS, "enrolled elements")
            _at_most(sum(map(encodings.probe_count, shapes)), MAX_PROBES, "evaluations")
        else:
            weights = (1 if isinstance(shape, VectorShape) else shape.highest_weight for shape in shapes)
            _at_most(max(weights), MAX_LISTS, "different weights in one feature")
            _at_most(sum(sum(encodings.slot_counts(shape)) for shape in shapes), MAX_SLOTS, "slots")


class Rule(Struct, frozen=True, forbid_unknown_fields=True):
    thresholds: dict[str, int]
    weights: dict[str, int]
    needed: int


def passes(shape: Shape, score: int, threshold: int) -> bool:
    return score <= threshold if isinstance(shape, VectorShape) else score >= threshold


def threshold_key(shape: Shape) -> str:
    return "at_most" if isinstance(shape, VectorShape) else "at_least"


def threshold_range(shape: Shape) -> range:
    """The thresholds within the score's bounds that a feature without values fails."""
    return range(shape.highest_score) if isinstance(shape, VectorShape) else range(1, shape.highest_score + 1)


class Policy(Struct, frozen=True):
    shape: PolicyShape
    rule: Rule

    def accepts(self, scores: Mapping[str, int]) -> bool:
        passed = (
            self.rule.weights[name]
            for name, shape in self.shape.features.items()
            if passes(shape, scores[name], self.rule.thresholds[name])
        )
        return sum(passed) >= self.rule.needed

    def with_thresholds(self, thresholds: Mapping[str, int]) -> "Policy":
        return Policy(self.shape, msgspec.structs.replace(self.rule, thresholds={**self.rule.thresholds, **thresholds}))

    def following(self, newer: "Policy") -> "Policy":
        """This shape, with as much of a newer policy's rule as has the same meaning for it."""
        unchanged = [name for name, shape in self.shape.features.items() if newer.shape.features.get(name) == shape]
        thresholds = self.rule.thresholds | {name: newer.rule.thresholds[name] for name in unchanged}
        vote = newer.rule if newer.shape.features.keys() == self.shape.features.keys() else self.rule
        return Policy(self.shape, Rule(thresholds, vote.weights, vote.needed))
