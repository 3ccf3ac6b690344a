"""The names and links in the docs stay true, and so do the commands of the paper's page."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
ARCHITECTURE = (ROOT / "docs" / "architecture.md").read_text()
PAPER = (ROOT / "docs" / "paper.md").read_text()
PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted((ROOT / "docs").glob("*.md")),
    *sorted((ROOT / "protocol_spec").rglob("*.md")),
]


def defined_in(body, prefix=""):
    for node in body:
        match node:
            case ast.ClassDef(name=name):
                yield prefix + name
                yield from defined_in(node.body, f"{prefix}{name}.")
            case ast.FunctionDef(name=name) | ast.AsyncFunctionDef(name=name):
                yield prefix + name
            case ast.Assign(targets=[ast.Name(id=name)]) | ast.AnnAssign(target=ast.Name(id=name)):
                yield prefix + name


def test_every_path_on_the_architecture_page_exists():
    paths = re.findall(r"`([\w.]+/[\w./]*)`", ARCHITECTURE)
    assert len(paths) > 20
    assert [path for path in paths if not (ROOT / path).exists()] == []


@pytest.mark.parametrize("page", [ARCHITECTURE, PAPER], ids=["architecture", "paper"])
def test_every_name_on_a_page_about_the_code_is_in_its_file(page):
    rows = re.findall(r"\| `([\w/]+\.py)` \| (`.*?`) \|", page)
    assert len(rows) == page.count(".py` | `") > 5
    for path, names in rows:
        defined = set(defined_in(ast.parse((ROOT / path).read_text()).body))
        assert set(re.findall(r"`(\S+)`", names)) - defined == set(), path


def test_the_papers_page_shows_what_its_commands_print():
    walk = PAPER.partition("## Section 5")[0]
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    script = "".join(re.findall(r"(?ms)^```sh\n(.*?)^```", walk))
    shown = subprocess.run(["bash", "-ec", script], cwd=ROOT, env=environment, capture_output=True, text=True).stdout
    assert re.findall(r"(\w+)\.json +(\w+)", shown) == [("owner", "accept"), ("stranger", "reject")]
    assert re.findall(r"learns: .*'towers': (\d+), 'typing': (\d+)", shown)[0] == tuple(
        re.findall(r"Here (?:.* = )?(\d+) \|", walk)
    )
    assert re.findall(r"(?m)^  (A\w+)", shown) == ["Admitted", "Asked", "Asked"]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", re.sub(r"(?ms)^```.*?^```", "", page.read_text()))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_within_the_project_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([\w./-]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{path}#{anchor}"
