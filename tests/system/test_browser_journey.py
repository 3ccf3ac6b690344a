"""A new user's first day, with the config that docs/sources.md opens with and a real browser."""

import shutil

from tests.support import attempts, invite, ppia, start_carrier
from tests.support.browsers import browse, history_file

POLICY = '[features.sites]\nkind = "set"\nsize = 20\nat_least = 4\n'
USUAL = ["chess.test", "bakery.test", "trains.test", "seeds.test", "choir.test"]


def test_browse_enrol_be_accepted_then_be_rejected_on_another_history(sandbox, tmp_path):
    home = tmp_path / "home"
    home.mkdir()
    browse("chromium", home, USUAL)
    carrier = start_carrier(sandbox, POLICY)
    agent = sandbox.agent('[sources.sites]\nkind = "browser"\n', {"HOME": str(home), "XDG_CONFIG_HOME": ""})
    assert ppia(agent, "enroll", stdin=invite(carrier)).returncode == 0

    browse("chromium", home, [*USUAL[:3], "cinema.test"])
    assert "cinema.test" in ppia(agent, "sample").stdout
    assert ppia(agent, "auth").returncode == 0

    shutil.rmtree(history_file("chromium", home).parent)
    browse("chromium", home, ["poker.test", "tyres.test", "darts.test", USUAL[0]])
    assert ppia(agent, "auth").returncode == 1
    assert [row["scores"]["sites"] for row in attempts(carrier)] == [5, 1]
