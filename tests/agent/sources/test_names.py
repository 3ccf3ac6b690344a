"""A name has one spelling, and a device that enrolled with the earlier one keeps it."""

import shutil
import subprocess

import pytest

from ppia.features.normalise import normalise_text
from ppia.features.sets import SetShape
from ppia_agent.sources.names import name_text
from tests.support.browsers import running, wait_until
from tests.support.sources import sampler_of


@pytest.mark.parametrize(
    "name",
    [
        "Tablet\u00a0of\u00a0Ana",
        "Ana\u202fWi\u00adFi\u200b",
        "アナ\u3000の",
        "tab\tand\u2028line",
        "👩\u200d💻",
        "\uf8ff TV",
        "\u200eAna\u200c",
    ],
)
def test_a_name_is_the_same_seen_and_typed(name):
    assert normalise_text(name_text(name.encode())) == normalise_text(name)


async def test_a_programs_name_follows_the_spelling_of_the_enrolment(tmp_path):
    (tmp_path / "my\u00a0editor").symlink_to(shutil.which("sh"))
    script = "'./my\u00a0editor' -c 'echo > ready; read line'; true"
    sampler, shapes = sampler_of(kind="programs"), {"it": SetShape(size=4096)}
    with running(["sh", "-c", script], cwd=tmp_path, stdin=subprocess.PIPE):
        wait_until((tmp_path / "ready").exists, "the program to start")
        assert "my editor" in (await sampler.sample(shapes))["it"]
        assert r"my\xa0editor" in (await sampler.sample(shapes, spelling=1))["it"]
