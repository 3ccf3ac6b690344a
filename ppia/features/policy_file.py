"""Reading policy.toml, with errors in the operator's terms.

The keys that every feature has are read here: `kind`, `weight` and the thresholds. Each kind reads its own.
"""

import math
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import msgspec
from msgspec import Meta, Struct

from ppia.errors import BadInput
from ppia.features.kinds import KINDS
from ppia.features.policy import Policy, PolicyShape, Rule, SuiteName, Weight
from ppia.features.sets import SetShape
from ppia.features.shapes import Shape
from ppia.inputs.documents import read_toml
from ppia.inputs.names import unknown_name
from ppia.inputs.schema import convert, without_version
from ppia.rhythm import DIRECTIONS, FEATURE


class _Document(Struct, kw_only=True):
    suite: SuiteName = "ristretto"
    paillier_bits: Literal[1024, 2048, 3072] = 2048
    insecure: bool = False
    needed: int | None = None
    features: dict[str, dict[str, Any]] = {}


@cache
def _table_type(kind: type[Shape]) -> Any:
    """The struct for a `[features.NAME]` table: the kind's own keys, and those that every feature has."""
    key = kind.threshold_key()
    shared: list[Any] = [
        ("kind", str),
        ("weight", Weight, 1),
        ("threshold", int, msgspec.field(name=key)),
        ("watch", int | None, msgspec.field(name=f"watch_{key}", default=None)),
        ("watch_doubt", Annotated[int, Meta(ge=0, le=10**6)] | None, None),
        ("further", int | None, msgspec.field(name=f"profile_{key}", default=None)),
    ]
    return msgspec.defstruct("Table", shared, bases=(kind.Keys,), kw_only=True)


def check_threshold(shape: Shape, threshold: int, prefix: str = "") -> None:
    allowed = shape.thresholds
    if threshold not in allowed:
        key = prefix + shape.threshold_key()
        raise BadInput(f"{key} = {threshold} would pass everybody or nobody; use {min(allowed)} to {max(allowed)}")


def _chance_warnings(policy: Policy) -> list[str]:
    """Typing gives one of two traits for each direction of its model, so any two typists share many by chance."""
    shape = policy.shape.features.get(FEATURE)
    if not isinstance(shape, SetShape):
        return []
    size = min(shape.size, DIRECTIONS)
    by_chance = size * size / (2 * DIRECTIONS)
    # Strangers' scores spread widely around that, so a useful threshold lies well above it.
    lowest = math.ceil(by_chance + (size - by_chance) / 8)
    settings = {"at_least": policy.rule.thresholds[FEATURE], "watch_at_least": policy.rule.watch.get(FEATURE, lowest)}
    return [
        f"features.{FEATURE}: {key} = {value} passes most strangers: at size = {shape.size}, any two typists share "
        f"about {by_chance:.0f} traits by chance. Choose thresholds with 'ppia rhythm takeovers --policy'"
        for key, value in settings.items()
        if value < lowest
    ]


def threshold_warnings(policy: Policy) -> list[str]:
    """Thresholds that are allowed, but are unlikely to do what the operator wants."""
    found = _chance_warnings(policy)
    for name, shape in policy.shape.features.items():
        key, threshold = shape.threshold_key(), policy.rule.thresholds[name]
        watch = policy.rule.watch.get(name, threshold)
        settings = {key: threshold} | ({f"watch_{key}": watch} if watch != threshold else {})
        found += [
            f"features.{name}: {setting} = {value} {warning}"
            for setting, value in settings.items()
            if (warning := shape.threshold_warning(value))
        ]
        if not shape.passes(threshold, watch):
            found.append(
                f"features.{name}: watch_{key} = {watch} is stricter than {key} = {threshold}, so the screen locks on "
                "samples that earn a verdict"
            )
        if not shape.passes(further := policy.rule.further.get(name, threshold), threshold):
            found.append(
                f"features.{name}: profile_{key} = {further} is laxer than {key} = {threshold}, which a further "
                "profile must pass too"
            )
    return found


class _Feature(NamedTuple):
    shape: Shape
    threshold: int
    weight: int
    watch: int | None
    doubt: int | None
    further: int | None


def _kind(table: dict[str, Any], where: str) -> type[Shape]:
    if "kind" not in table:
        every_key = {key for kind in KINDS.values() for key in _table_type(kind).__struct_encode_fields__}
        for key in sorted(table.keys() - every_key):
            raise unknown_name(where, "key", key, every_key)
        *others, last = (f'"{name}"' for name in KINDS)
        raise BadInput(f"{where}: add kind = {', '.join(others)} or {last}")
    if str(table["kind"]) not in KINDS:
        raise unknown_name(where, "kind", table["kind"], KINDS)
    return KINDS[table["kind"]]


def _feature(table: dict[str, Any], where: str, folder: Path) -> _Feature:
    for key in sorted(table.keys() & set(_Document.__struct_fields__)):
        raise BadInput(f"{where}: {key} is about the whole policy; move it above the first [features.NAME] line")
    kind = _kind(table, where)
    right = kind.threshold_key()
    wrong, better = ("at_least", "lower") if right == "at_most" else ("at_most", "higher")
    for prefix in ("", "watch_", "profile_"):
        # Suggesting the nearest name alone would hide that the number's meaning changes too.
        if prefix + wrong in table:
            advice = f"use {prefix}{right}, not {prefix}{wrong}"
            raise BadInput(f"{where}: a {better} score is a better match for a {table['kind']}; {advice}")
    feature = convert(table, _table_type(kind), where)
    thresholds = {"": feature.threshold, "watch_": feature.watch, "profile_": feature.further}
    try:
        shape = kind.from_keys(feature, folder)
        for prefix, threshold in thresholds.items():
            if threshold is not None:
                check_threshold(shape, threshold, prefix)
    except (BadInput, ValueError) as error:
        raise BadInput(f"{where}: {error}") from None
    watch = feature.threshold if feature.watch is None and feature.watch_doubt is not None else feature.watch
    return _Feature(shape, feature.threshold, feature.weight, watch, feature.watch_doubt, feature.further)


def parse_policy(table: dict[str, Any], name: str = "policy", folder: Path = Path()) -> Policy:
    """Check a parsed policy file. A similarity table's path is relative to `folder`."""
    document = convert(without_version(table, name), _Document, name)
    bits = document.paillier_bits if document.suite == "paillier" else 0
    if bits == 1024 and not document.insecure:
        raise BadInput(f"{name}: paillier_bits = 1024 is too weak to deploy; use 2048, or add insecure = true")
    features = {each: _feature(keys, f"{name}: features.{each}", folder) for each, keys in document.features.items()}
    shapes, thresholds, weights, watch, doubt, further = (
        {each: value for each, feature in features.items() if (value := getattr(feature, field)) is not None}
        for field in _Feature._fields
    )
    try:
        shape = PolicyShape(suite=document.suite, paillier_bits=bits, features=shapes)
    except ValueError as error:
        raise BadInput(f"{name}: {error}") from None
    total = sum(weights.values())
    needed = total if document.needed is None else document.needed
    if not 1 <= needed <= total:
        raise BadInput(f"{name}: needed = {needed} must be between 1 and the features' total weight, {total}")
    return Policy(shape, Rule(thresholds, weights, needed, watch, doubt, further))


def load_policy(path: Path) -> Policy:
    return parse_policy(read_toml(path), str(path), path.parent)
