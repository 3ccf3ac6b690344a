"""The `ppia rhythm` commands, on invented typists. tests/library/lab/trial/test_replay.py has `replay`."""

import json
import subprocess
import sys

import pytest

from ppia.lab.rhythm.invented import OWNER, STRANGER, Typist
from ppia.rhythm import PRESET


def ppia(*arguments, status=0):
    done = subprocess.run([sys.executable, "-m", "ppia", *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    return done.stderr if status else done.stdout


def lines(*arguments):
    return [json.loads(line) for line in ppia(*arguments).splitlines()]


def test_a_users_records_depend_on_nobody_else(keystroke_file):
    together = lines("rhythm", "records", keystroke_file([1, 2]))
    assert [each for each in together if each["user"] == "u2"] == lines("rhythm", "records", keystroke_file([2]))


def test_calibrate_reads_the_records_as_they_are(keystroke_file, tmp_path):
    (tmp_path / "records.jsonl").write_text(ppia("rhythm", "records", keystroke_file(range(6))))
    assert "rhythm" in ppia("calibrate", "--data", tmp_path / "records.jsonl", "--policy", PRESET)


def test_without_doubt_the_checks_of_a_takeover_score_the_owners_records(keystroke_file, tmp_path):
    keys, policy = keystroke_file([1, 2]), tmp_path / "policy.toml"
    policy.write_text(PRESET.read_text().replace("\nwatch_doubt", "\n# watch_doubt"))
    profile, *samples = (each for each in lines("rhythm", "records", keys) if each["user"] == "u1")
    checks = lines("rhythm", "takeovers", keys, "--owner", "u1", "--then", "u2", "--policy", policy, "--json")
    expected = [(each["sample"], len({*each["rhythm"][:128]} & {*profile["rhythm"][:128]})) for each in samples]
    assert [(check["keystrokes"], check["scores"]["rhythm"]) for check in checks[: len(samples)]] == expected != []
    assert checks[-1]["locked"] and checks[-1]["keystrokes"] > 700


@pytest.mark.parametrize(("threshold", "locked", "false_locks"), [(1, 0, False), (128, 1, True)])
def test_takeovers_follow_the_policy(keystroke_file, tmp_path, threshold, locked, false_locks):
    policy = tmp_path / "policy.toml"
    policy.write_text(f'insecure = true\n[features.rhythm]\nkind = "set"\nsize = 128\nat_least = {threshold}\n')
    options = "--policy", policy, "--json", "--plot", tmp_path / "plot.png"
    [figures] = lines("rhythm", "takeovers", keystroke_file([1, 2, 3]), *options)
    assert (figures["takeovers"], figures["false_locks"] > 0) == (6, false_locks)
    # An owner who was locked out is trusted afterwards, and a stranger is then compared with them instead.
    assert figures["locked_within_500"] == pytest.approx(locked, abs=0.4)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def write_sessions(path, *sessions):
    rows = [f"ana,{n},{k.code},{k.press // 1000},{k.release // 1000}" for n, keys in enumerate(sessions) for k in keys]
    path.write_text("\n".join(["user,session,key,press,release", *rows]))
    return path


def after(keys, earlier, seconds=0):
    by = earlier[-1].release + seconds * 10**6 - keys[0].press
    return [key._replace(press=key.press + by, release=key.release + by) for key in keys]


@pytest.mark.parametrize("options", [(), ("--offline",)])
def test_watch_locks_a_stranger_even_if_he_pauses_before_each_block_is_full(tmp_path, options):
    owner, stranger = Typist(OWNER), Typist(STRANGER)
    learning, later = owner.keys(1500), owner.keys(500)
    for _ in range(30):
        later += after(stranger.keys(40), later, 200)
    lock, *_ = lines("rhythm", "watch", write_sessions(tmp_path / "keys.csv", learning, later), *options, "--json")
    assert (lock["user"], lock["event"], 500 < lock["keystrokes"] < 900) == ("ana", "lock", True)


def test_watch_takes_a_long_silence_for_a_password_and_can_learn_from_one_session(tmp_path):
    keys = Typist(OWNER).keys(2000)
    path = write_sessions(tmp_path / "keys.csv", keys + after(Typist(STRANGER).keys(1000), keys, 1800))
    assert "give --learn" in ppia("rhythm", "watch", path, status=2)
    assert len(lines("rhythm", "watch", path, "--learn", 1200, "--json")) == 1
    assert "Locks: 0" in ppia("rhythm", "watch", path, "--learn", 1200, "--offline")


def test_a_fitted_model_is_repeatable_and_tells_unseen_users_apart(keystroke_file, tmp_path):
    files = keystroke_file(range(10, 20), 400), keystroke_file(range(20, 28), 400)
    for name in ("a.json", "b.json"):
        assert "18 users" in ppia("rhythm", "fit", *files, "--output", tmp_path / name, "--credit", "invented")
    assert (tmp_path / "a.json").read_bytes() == (tmp_path / "b.json").read_bytes()
    [figures] = lines("rhythm", "takeovers", keystroke_file(range(5)), "--model", tmp_path / "a.json", "--json")
    assert figures["eer"] < 0.05


def test_fit_refuses_too_little_typing_and_never_overwrites_its_input(keystroke_file, tmp_path):
    keys = keystroke_file([1, 2])
    assert "too little typing" in ppia("rhythm", "fit", keys, "--output", tmp_path / "model.json", status=2)
    assert "would overwrite" in ppia("rhythm", "fit", keys, "--output", keys, status=2)
    assert "named twice" in ppia("rhythm", "fit", keys, keys, "--output", tmp_path / "model.json", status=2)
    assert not list(tmp_path.iterdir())
