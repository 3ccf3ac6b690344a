"""Help with mistyped names."""

from collections.abc import Iterable

from ppia.errors import BadInput


def unknown_name(where: str, what: str, name: object, known: Iterable[str]) -> BadInput:
    """An error for `name` that suggests the nearest of the `known` names."""
    import difflib

    choices = sorted(known)
    nearest = difflib.get_close_matches(str(name)[:100].strip().lower(), choices, n=1, cutoff=0.5)
    cure = f"did you mean '{nearest[0]}'?" if nearest else f"use one of: {', '.join(choices) or '(none)'}"
    return BadInput(f"{where}: unknown {what} '{name}'; {cure}")
