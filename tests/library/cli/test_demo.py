import json
import signal
import subprocess
import tempfile
from pathlib import Path

import psutil
import pytest

from ppia.lab.trial.daemon import python_module
from tests.support import (
    OWNER,
    PAILLIER,
    POLICY,
    PROFILE,
    STRANGER,
    eventually,
    expected_scores,
    run_command,
    write_json,
)

# A `pysodium` that fails to import as the real one does on a machine without libsodium.
NO_LIBSODIUM = "raise ValueError('Unable to find libsodium')"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "policy.toml").write_text(POLICY)
    for name, values in (("profile", PROFILE), ("owner", OWNER), ("stranger", STRANGER)):
        write_json(tmp_path / f"{name}.json", values)
    return tmp_path


def demo(folder, *samples, **options):
    files = "--policy", "policy.toml", "--profile", "profile.json", "--sample", *samples
    return run_command("ppia", "demo", *files, "--json", cwd=folder, **options)


def test_each_sample_gets_a_line_in_order_with_no_lock_out(folder):
    done = demo(folder, *["stranger.json"] * 6, "--sample", "owner.json")
    lines = list(map(json.loads, done.stdout.splitlines()))
    assert (done.returncode, done.stderr) == (0, "")
    assert all(line.pop("seconds") > 0 for line in lines)
    rejected = {"sample": "stranger.json", "decision": "reject", "scores": expected_scores(STRANGER)}
    accepted = {"sample": "owner.json", "decision": "accept", "scores": expected_scores(OWNER)}
    assert lines == [line | {"suite": "ristretto"} for line in [rejected] * 6 + [accepted]]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("policy.toml", POLICY.replace("size = 5", "sise = 5"), "did you mean 'size'"),
        ("policy.toml", POLICY.replace("size = 5", "size = 0"), "size"),
        ("policy.toml", 'suite = "paillier"\npaillier_bits = 1024' + POLICY, "insecure = true"),
        ("profile.json", "[]", "profile.json must hold one JSON object"),
        ("owner.json", '{"typing": [1, 2, 5]}', "owner.json: typing: 5 at position 3"),
    ],
)
def test_a_bad_file_is_named_in_one_line(folder, name, text, cause):
    (folder / name).write_text(text)
    done = demo(folder, "owner.json")
    [line] = done.stderr.splitlines()
    assert (done.returncode, cause in line) == (2, True), line


def test_without_libsodium_paillier_works_and_ristretto_says_what_to_install(folder):
    (folder / "ppia_native.py").write_text("raise ImportError")
    (folder / "pysodium.py").write_text(NO_LIBSODIUM)
    environment = {"PYTHONPATH": str(folder), "PPIA_BACKEND": ""}
    done = demo(folder, "owner.json", environment=environment)
    assert (done.returncode, "apt-get install libsodium23" in done.stderr) == (3, True)
    (folder / "policy.toml").write_text(PAILLIER + POLICY)
    done = demo(folder, "owner.json", environment=environment)
    assert json.loads(done.stdout)["scores"] == expected_scores(OWNER)


def test_a_terminated_demo_leaves_no_folder_and_no_daemon():
    def daemons():
        return [each for each in psutil.process_iter(["cmdline"]) if temporary in " ".join(each.info["cmdline"] or [])]

    with tempfile.TemporaryDirectory() as temporary:
        demo = subprocess.Popen(
            ["env", f"TMPDIR={temporary}", *python_module("ppia", "demo")], stdout=subprocess.DEVNULL
        )
        eventually(lambda: list(Path(temporary).glob("*/carrier-*/daemon.log")))
        assert daemons()
        demo.send_signal(signal.SIGTERM)
        assert demo.wait() == 3
        assert (list(Path(temporary).iterdir()), daemons()) == ([], [])
