"""In a real ISO-8859-1 locale, every program escapes what it cannot write."""

import json
import subprocess
from pathlib import Path

import pytest

from tests.support import PROFILE, SITES_POLICY, invite, prepare_carrier, run_command, sites, write_json

USER, ESCAPED = "Łucja Müller", "\\u0141ucja Müller"


@pytest.fixture
def latin_1(tmp_path):
    if not Path("/usr/share/i18n/locales/en_US").exists():
        pytest.skip("the locales package is not installed")
    subprocess.run(["localedef", "-i", "en_US", "-f", "ISO-8859-1", tmp_path / "en_US.ISO-8859-1"], check=True)
    return {"LOCPATH": str(tmp_path), "LC_ALL": "en_US.ISO-8859-1", "PYTHONUTF8": "0", "PYTHONIOENCODING": ""}


def test_names_are_escaped_in_output_errors_and_logs(sandbox, latin_1, tmp_path):
    carrier = prepare_carrier(sandbox, SITES_POLICY)
    carrier.environment |= latin_1
    carrier.start()
    agent = sandbox.agent(environment=latin_1)
    environment = latin_1 | {"PPIA_SOCKET": str(agent.socket_path)}

    def run(*words):
        return run_command(*words, environment=environment, encoding="latin-1")

    profile = write_json(tmp_path / "profile.json", sites(PROFILE))
    assert ESCAPED in run("ppia", "enroll", invite(carrier, USER), "--profile", profile).stdout
    assert ESCAPED in run("ppia", "status").stdout
    assert json.loads(run("ppia", "status", "--json").stdout)["user"] == USER
    for command in ("devices", "audit"):
        assert ESCAPED in run("ppia_carrier", command, "--config", carrier.config_path).stdout
    assert ESCAPED.encode("latin-1") in carrier.log_path.read_bytes()

    (tmp_path / "agent.toml").write_text('"Łucja" = 1\n', "utf-8")
    refused = run("ppia_agent", "check", "--config", tmp_path / "agent.toml")
    assert (refused.returncode, "\\u0141ucja" in refused.stderr) == (2, True)


def test_a_path_that_the_locale_cannot_spell_is_bad_input(sandbox, latin_1):
    carrier = prepare_carrier(sandbox, SITES_POLICY)
    carrier.configure({"policy": "Łucja.toml"})
    done = run_command("ppia_carrier", "run", "--config", carrier.config_path, environment=latin_1)
    assert (done.returncode, "LC_ALL=C.UTF-8" in done.stderr) == (2, True)
