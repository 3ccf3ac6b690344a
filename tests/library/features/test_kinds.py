"""A kind of feature is one class. Only code that reads or invents people's values needs to know the kind."""

import ast
import inspect
import re
from pathlib import Path
from typing import get_args

import pytest

from ppia.features.kinds import KINDS
from ppia.features.shapes import Shape
from ppia.features.similarity import Similarity

ROOT = Path(__file__).parents[3]
MOST_CHECKS = 8
READERS = ("calibration/cells.py", "calibration/merging.py", "evidence/values.py")
# The soak test writes what people would, and its invented values do not belong in the classes that score real ones.
WRITERS = ("soak/values.py",)

CLASSES = "|".join([r"\w+Shape", *(kind.__name__ for kind in get_args(Similarity))])
CHECK = re.compile(
    rf"(isinstance|issubclass)\(.*, .*\b({CLASSES})\b.*\)"
    r"|(getattr|hasattr)\([\w.]*shape, .*"
    rf"|type\(.*\) .*\b({CLASSES})\b.*"
    rf"|.*(kind|tag)\S* (==|!=|in|not in) .*'({'|'.join(KINDS)})'.*"
)


def checks_in(source):
    return [
        node.lineno
        for node in ast.walk(ast.parse(source))
        if (isinstance(node, ast.Call | ast.Compare) and CHECK.fullmatch(ast.unparse(node)))
        or (isinstance(node, ast.MatchClass) and re.fullmatch(rf"(\w+\.)*({CLASSES})", ast.unparse(node.cls)))
    ]


@pytest.mark.parametrize(
    "source",
    [
        "isinstance(self.shape, SetShape | VectorShape)",
        "getattr(shape, 'size', 1)",
        "type(shape) is VectorShape",
        "table['kind'] == 'vector'",
        "match shape:\n case vector.VectorShape(): pass",
    ],
)
def test_each_way_of_asking_for_the_kind_is_counted(source):
    assert len(checks_in(source)) == 1


def test_few_places_ask_for_the_kind():
    sources = [path for folder in ("ppia", "daemons") for path in (ROOT / folder).rglob("*.py")]
    sources = [path for path in sources if not str(path).endswith(READERS + WRITERS)]
    found = [f"{path}:{line}" for path in sources for line in checks_in(path.read_text("utf-8"))]
    assert len(found) <= MOST_CHECKS, "give Shape a method instead"


@pytest.mark.parametrize("kind", KINDS.values())
def test_every_kind_has_every_method(kind):
    """A msgspec struct can be created even while it has abstract methods."""
    assert issubclass(kind, Shape)
    assert [name for name, member in inspect.getmembers(kind) if getattr(member, "__isabstractmethod__", False)] == []
