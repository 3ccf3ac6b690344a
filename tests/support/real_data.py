"""Reading the real data sets, and checking a user through `ppia demo`."""

import json
import subprocess
import tempfile
import tomllib
from pathlib import Path

from ppia.lab.trial.daemon import python_module
from tests.support import oracle

SETS = ("sites", "places", "typing")


def user_files(data, name, index):
    """The profile and first sample of the user at `index`, and the first sample of the next."""
    first = {}
    for record in map(json.loads, (data / f"{name}.jsonl").read_text().splitlines()):
        first.setdefault(record["user"], {}).setdefault(record["role"], {name: record[name]})
    user, other = [records for records in first.values() if len(records) == 2][index : index + 2]
    return {"profile": user["profile"], "own": user["sample"], "other": other["sample"]}


def paired_records(data, names):
    """A policy and records with several sets' features. Their users are paired in order, and so are the samples."""
    sets = []
    for name in names:
        users = {}
        for record in map(json.loads, (data / f"{name}.jsonl").read_text().splitlines()):
            users.setdefault(record["user"], {"profile": [], "sample": []})[record["role"]].append(record[name])
        sets.append(users.values())
    records = [
        {"user": number, "role": role, **dict(zip(names, values, strict=True))}
        for number, users in enumerate(zip(*sets, strict=False))
        for role in ("profile", "sample")
        for values in zip(*(user[role] for user in users), strict=False)
    ]
    return "\n".join((data / f"{name}.toml").read_text() for name in names), records


def check_user(data, name, suite, index, seconds=None):
    """The audited scores and the oracle's, for the user's own sample and another's."""
    policy, files = (data / f"{name}.toml").read_text(), user_files(data, name, index)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "policy").write_text(f'suite = "{suite}"\n{policy}')
        for file, values in files.items():
            Path(folder, file).write_text(json.dumps(values))
        arguments = "--policy", "policy", "--profile", "profile", "--sample", "own", "--sample", "other", "--json"
        output = subprocess.check_output(python_module("ppia", "demo", *arguments), cwd=folder)
    lines = list(map(json.loads, output.splitlines()))
    if seconds is not None:
        seconds += [line["seconds"] for line in lines]
    table = tomllib.loads(policy)["features"][name]
    expected = [oracle.score(table, files["profile"][name], files[file][name]) for file in ("own", "other")]
    return [line["scores"][name] for line in lines], expected
