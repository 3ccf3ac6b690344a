"""Parses JSON and TOML documents. A syntax error has the file's name and the parser's own message, with its line."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from ppia.errors import BadInput
from ppia.inputs.text import read_text


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key.strip() in table:
            raise ValueError(f"the key '{key}' appears twice; keep one")
        table[key.strip()] = value
    return table


def _no_constant(word: str) -> NoReturn:
    raise ValueError(f"{word} is not a number")


def _syntax_error(name: str, language: str, error: Exception) -> BadInput:
    if isinstance(error, RecursionError):
        return BadInput(f"{name} is not valid {language}: it is nested too deeply")
    return BadInput(f"{name} is not valid {language}: {error}")


def parse_json(text: str, name: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats, parse_constant=_no_constant)
    except (ValueError, RecursionError) as error:
        raise _syntax_error(name, "JSON", error) from None


def parse_toml(text: str, name: str) -> dict[str, Any]:
    import tomllib

    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise _syntax_error(name, "TOML", error) from None


def read_toml(path: Path) -> dict[str, Any]:
    return parse_toml(read_text(path), str(path))


def read_values(path: Path) -> dict[str, Any]:
    """A profile or sample file. Its values are checked later, against the policy."""
    document = parse_json(read_text(path), str(path))
    if not isinstance(document, dict):
        raise BadInput(f'{path} must hold one JSON object of features, such as {{"sites": ["example.org"]}}')
    return document


def json_list(line: str) -> list[object] | None:
    """The list that `line` is in JSON, if it is one."""
    if line.startswith("["):
        with suppress(BadInput):
            return list(parse_json(line, "a value"))
    return None
