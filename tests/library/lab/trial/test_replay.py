"""`ppia rhythm replay` against the same takeover worked out in plaintext."""

import json

from ppia.lab.rhythm import invented
from tests.support import run_command
from tests.support.office import LEARNING


def assert_replay_matches_plaintext(keys, owner, then):
    arguments = keys, "--owner", owner, "--then", then, "--json"
    real, plain = (run_command("ppia", "rhythm", command, *arguments) for command in ("replay", "takeovers"))
    assert (real.returncode, real.stderr) == (0, "")
    lines = list(map(json.loads, real.stdout.splitlines()))
    assert lines == list(map(json.loads, plain.stdout.splitlines()))
    return lines


def test_an_invented_takeover(tmp_path):
    owner, stranger = invented.Typist(invented.OWNER), invented.Typist(invented.STRANGER)
    sessions = [
        ("ana", 1, owner.keys(len(LEARNING))),
        ("ana", 2, owner.keys(500)),
        ("bo", 1, stranger.keys(10)),
        ("bo", 2, stranger.keys(900)),
    ]
    rows = [
        f"{who},{n},{key.code},{key.press // 1000},{key.release // 1000}" for who, n, keys in sessions for key in keys
    ]
    path = tmp_path / "keys.csv"
    path.write_text("\n".join(["user,session,key,press,release", *rows]))
    *before, last = assert_replay_matches_plaintext(path, "ana", "bo")
    assert {(line["decision"], line["locked"]) for line in before} == {("accept", False)}
    assert (last["decision"], last["locked"], 500 < last["keystrokes"] <= 1000) == ("reject", True, True)

    done = run_command("ppia", "rhythm", "replay", path, "--owner", "anna", "--then", "bo")
    assert (done.returncode, "did you mean 'ana'" in done.stderr) == (2, True)


def test_a_real_takeover(real_data):
    path = real_data / "keys-villani.csv"
    users = sorted({line.partition(",")[0] for line in path.read_text().splitlines()[1:]})
    assert len(assert_replay_matches_plaintext(path, users[0], users[1])) > 1
