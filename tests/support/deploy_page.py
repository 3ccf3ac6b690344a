"""The commands of the pages on deploying and upgrading, for the tests that run them as they are written."""

import re
from pathlib import Path

PAGES = [Path(__file__).parents[2] / "docs" / name for name in ("deploy.md", "upgrade.md")]
CHANGELOG = Path(__file__).parents[2] / "CHANGELOG.md"


def sections(text=None):
    """The shell commands under each heading that has any."""
    parts = re.split(r"(?m)^##+ (.*)\n", text or "".join(page.read_text() for page in PAGES))[1:]
    block = re.compile(r"(?ms)^ *```sh\n(.*?)^ *```")
    found = {name: block.findall(body) for name, body in zip(parts[::2], parts[1::2], strict=True)}
    return {name: "".join(blocks) for name, blocks in found.items() if blocks}


def commands(*headings, text=None):
    return "".join(sections(text)[heading] for heading in headings)
