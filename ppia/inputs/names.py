"""Help with mistyped names."""

from collections.abc import Iterable

from ppia.errors import BadInput


def nearest_name(name: object, known: Iterable[str], likeness: float = 0.5) -> str | None:
    import difflib

    by_lower_case = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name)[:100].strip().lower(), by_lower_case, n=1, cutoff=likeness)
    return by_lower_case[nearest[0]] if nearest else None


def unknown_name(where: str, what: str, name: object, known: Iterable[str]) -> BadInput:
    """An error for `name` that suggests the nearest of the `known` names."""
    choices = sorted(known)
    nearest = nearest_name(name, choices)
    cure = f"did you mean '{nearest}'?" if nearest else f"use one of: {', '.join(choices) or '(none)'}"
    return BadInput(f"{where}: unknown {what} '{name!s:.100}'; {cure}")
