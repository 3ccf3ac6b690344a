"""Profiles and samples, checked against a policy's shapes."""

from collections.abc import Mapping
from typing import NamedTuple

from ppia.errors import BadInput
from ppia.features.shapes import Shape, Values, VectorShape
from ppia.inputs.names import unknown_name

# The labelled records that `ppia calibrate` reads can serve as profiles and samples unchanged.
RECORD_LABELS = ("user", "role")


class Prepared(NamedTuple):
    values: dict[str, Values]
    warnings: list[str]


def prepare(shapes: Mapping[str, Shape], raw: Mapping[str, object], what: str) -> Prepared:
    """Values for every feature, empty where `raw` has none. Errors may quote a value, so never log them."""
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
            if isinstance(shape, VectorShape):
                prepared.values[name] = shape.prepare(given)
                continue
            distinct = shape.distinct(given)
        except BadInput as error:
            raise BadInput(f"{what}: {name}: {error}") from None
        prepared.values[name] = tuple(distinct[: shape.size])
        if len(distinct) > shape.size:
            prepared.warnings.append(
                f"{what}: {name} has {len(distinct)} values; those past the policy's size, {shape.size}, are dropped"
            )
    return prepared
