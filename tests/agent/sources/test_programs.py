import os
import shutil
import subprocess

import pytest

from ppia.features.sets import SetShape
from tests.support.browsers import running, wait_until
from tests.support.sources import sampler_of, values_of

ALL = SetShape(size=4096)


@pytest.fixture
def names(tmp_path):
    """Two running programs: a child of this process, which plays the agent, and a child of that child."""
    child, other = (f"{start}{os.getpid()}" for start in ("own", "a) b("))
    (tmp_path / child).symlink_to(shutil.which("sh"))
    (tmp_path / other).symlink_to(shutil.which("sh"))
    script = f"'./{other}' -c 'echo > ready; read secret'; true"
    with running([tmp_path / child, "-c", script], cwd=tmp_path, stdin=subprocess.PIPE):
        wait_until((tmp_path / "ready").exists, "the program to start")
        yield child, other


async def test_names_without_arguments_and_without_the_agents_own(names):
    child, other = names
    values = await values_of(sampler_of(kind="programs"), ALL)
    assert other in values
    assert child not in values


async def test_other_users_programs_are_left_out(names, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 54321)
    assert await values_of(sampler_of(kind="programs"), ALL) == []
