"""Labelled records, gathered into one profile for each user and a list of samples."""

import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ppia.errors import BadInput
from ppia.features.shapes import Shape, Values
from ppia.inputs.names import unknown_name
from ppia.lab.calibration.merging import merge_records, parse_record

MAX_RECORDS = 1_000_000
MAX_COMPARISONS = 200_000_000

_IS_PROFILE = {"profile": True, "train": True, "sample": False, "test": False}


class Record(NamedTuple):
    """One line or row. A user's profile records are merged, and so are samples that share a `label`."""

    where: str
    user: object
    role: object
    label: object
    values: Mapping[str, Sequence[object]]


class Column(NamedTuple):
    """One feature's values, in the order of the population's users and of its samples."""

    profiles: list[Values]
    samples: list[Values]


@dataclass(frozen=True)
class Population:
    users: int
    owners: list[int | None]  # each sample's user; None for somebody without a profile
    columns: dict[str, Column]  # sets are kept whole, so that another `ignore` list can be tried

    def prepared(self, name: str, shape: Shape) -> Column:
        return Column(*(list(map(shape.trim, side)) for side in self.columns[name]))


# For each feature: a set's values, once for each record that has them, or a vector's readings.
_Merged = dict[str, list[object]]


def _label(value: object, what: str) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
        raise BadInput(f"the {what} is missing or is not a name; every record needs one")
    return " ".join(unicodedata.normalize("NFC", str(value)).split())


def is_profile(role: object) -> bool:
    word = _label(role, "role").lower()
    if word not in _IS_PROFILE:
        raise unknown_name("role", "value", word, _IS_PROFILE)
    return _IS_PROFILE[word]


class _Gatherer:
    def __init__(self, shapes: Mapping[str, Shape]) -> None:
        self.shapes = shapes
        self.profiles: dict[str, _Merged] = {}
        self.samples: dict[tuple[str, Hashable], _Merged] = {}
        self._spellings: dict[str, str] = {}

    def _user(self, record: Record) -> str:
        user = _label(record.user, "user")
        first = self._spellings.setdefault(user.casefold(), user)
        if first != user:
            raise BadInput(f"the users '{first}' and '{user}' differ only in case; spell them alike, or rename one")
        return first

    def add(self, record: Record, number: int) -> None:
        user = self._user(record)
        if is_profile(record.role):
            merged = self.profiles.setdefault(user, {})
        else:
            label = number if record.label is None else _label(record.label, "sample's label")
            merged = self.samples.setdefault((user, label), {})
        for name, raw in record.values.items():
            try:
                if raw:
                    merged.setdefault(name, []).extend(parse_record(self.shapes[name], raw))
            except BadInput as error:
                raise BadInput(f"{name}: {error}") from None

    def population(self) -> Population:
        index = {user: position for position, user in enumerate(self.profiles)}
        sides = self.profiles.values(), self.samples.values()
        columns = {
            name: Column(*([merge_records(shape, merged.pop(name, [])) for merged in side] for side in sides))
            for name, shape in self.shapes.items()
        }
        return Population(len(index), [index.get(user) for user, _ in self.samples], columns)


def _check_measurable(population: Population, source: str) -> None:
    if not population.users:
        raise BadInput(f"{source} has no profile; give each user a record with the role 'profile'")
    if all(owner is None for owner in population.owners):
        raise BadInput(f"{source}: no user has both a profile and a sample; add records with the role 'sample'")
    if population.users == 1 and None not in population.owners:
        raise BadInput(f"{source} has one user, so nobody can play the impostor; add another user's records")
    for name, column in population.columns.items():
        if not (any(column.profiles) and any(column.samples)):
            side = "sample" if any(column.profiles) else "profile"
            raise BadInput(f"{source}: no {side} has values for '{name}'; add them, or take it out of the policy")


def gather(records: Iterable[Record], shapes: Mapping[str, Shape], source: str) -> Population:
    gatherer = _Gatherer(shapes)
    for number, record in enumerate(records, 1):
        try:
            gatherer.add(record, number)
            if number > MAX_RECORDS:
                raise BadInput(f"past the limit of {MAX_RECORDS} records; calibrate on a part of the users")
            if len(gatherer.profiles) * len(gatherer.samples) * len(shapes) > MAX_COMPARISONS:
                raise BadInput(
                    f"past the limit of {MAX_COMPARISONS} comparisons (users × samples × features); "
                    "calibrate on a part of the users"
                )
        except BadInput as error:
            raise BadInput(f"{record.where}: {error}") from None
    population = gatherer.population()
    _check_measurable(population, source)
    return population
