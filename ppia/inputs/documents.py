"""JSON and TOML documents, with syntax errors that say what probably went wrong."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from ppia.errors import BadInput
from ppia.inputs.text import read_text

# Common slips, as a pattern to look for near the parser's error and what to tell the writer.
_HINTS = {
    "[“”‘’]": "it has curly quotes; use straight ones",
    "[\u00a0\u202f\u200b]": "it has a no-break or invisible space; use plain spaces",
    r"=\s*-?[0-9]+,[0-9]": "write decimals with a point, not a comma",
    r",\s*[]}]": "remove the comma before the closing bracket",
    r"\}\s*\n\s*\{": "it has several objects; keep one",
    r"[{,]\s*'": "use double quotes",
    r"(?m)^\s*``": "remove the ``` lines around it",
    r"(^|\s)/[/*]": "remove the comment",
}


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key.strip() in table:
            raise ValueError(f"the key '{key}' appears twice; keep one")
        table[key.strip()] = value
    return table


def _no_constant(word: str) -> NoReturn:
    raise ValueError(f"{word} is not a number")


def _near_error(text: str, reason: str, language: str) -> str:
    """The text around the place that the parser's error names. The cause is often a little before it."""
    if not (place := re.search(r"line ([0-9]+),? column ([0-9]+)", reason)):
        return ""
    start = sum(len(line) + 1 for line in text.split("\n")[: int(place[1]) - 1])
    at = start + int(place[2])
    return text[max(at - 40, 0 if language == "JSON" else start) : at + (1 if language == "JSON" else 12)]


def _syntax_error(name: str, language: str, text: str, error: Exception) -> BadInput:
    reason = "it is nested too deeply" if isinstance(error, RecursionError) else str(error)
    if not text.strip():
        reason = "it is empty"
    near = _near_error(text, reason, language)
    hint = next((f" ({cure})" for pattern, cure in _HINTS.items() if re.search(pattern, near)), "")
    return BadInput(f"{name} is not valid {language}: {reason}{hint}")


def parse_json(text: str, name: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats, parse_constant=_no_constant)
    except (ValueError, RecursionError) as error:
        raise _syntax_error(name, "JSON", text, error) from None


def parse_toml(text: str, name: str) -> dict[str, Any]:
    import tomllib

    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise _syntax_error(name, "TOML", text, error) from None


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
