"""Time and peak memory of `ppia calibrate` on two real features, and on copies of their users up to 1,000.

python -m benchmarks.calibration FOLDER
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ppia.errors import BadInput
from tests.support.real_data import paired_records

FACTOR = 10
USERS = 1000

Record = dict[str, Any]


class Cost(NamedTuple):
    pairs: int
    seconds: float
    cpu_seconds: float
    megabytes: float


def more_samples(records: list[Record]) -> Iterator[Record]:
    return (record for record in records for _ in range(FACTOR if record["role"] == "sample" else 1))


def more_users(records: list[Record]) -> Iterator[Record]:
    users = len({record["user"] for record in records})
    for first, record in itertools.product(range(0, USERS, users), records):
        if first + record["user"] < USERS:
            yield record | {"user": first + record["user"]}


def cost(policy: Path, data: Path) -> Cost:
    command = [sys.executable, "-m", "ppia", "calibrate", "--json", "--policy", str(policy), "--data", str(data)]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        assert process.stdout
        report = json.load(process.stdout)
        _, _, usage = os.wait4(process.pid, 0)  # the peak of this child alone
    if "error" in report:
        raise BadInput(report["message"])
    seconds, cpu_seconds = time.perf_counter() - start, usage.ru_utime + usage.ru_stime
    return Cost(report["users"] * report["samples"], seconds, cpu_seconds, usage.ru_maxrss / 1024)


def costs(data: Path) -> dict[str, Cost]:
    policy_text, records = paired_records(data, ["sites", "places"])
    sizes = {"as given": records, f"{FACTOR}x samples": more_samples(records), f"{USERS} users": more_users(records)}
    measured = {}
    with tempfile.TemporaryDirectory() as folder:
        policy = Path(folder, "policy.toml")
        policy.write_text(policy_text)
        path = Path(folder, "records.jsonl")
        for name, sized in sizes.items():
            with path.open("w") as file:
                file.writelines(json.dumps(record) + "\n" for record in sized)
            measured[name] = cost(policy, path)
    return measured


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="with sites.jsonl and places.jsonl, and a .toml policy for each")
    arguments = parser.parse_args()
    try:
        measured = costs(arguments.folder)
    except BadInput as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_status)
    base = measured["as given"]
    print(f"{'records':<14}{'pairs':>12}{'wall s':>9}{'CPU s':>8}{'ratio':>7}{'peak MiB':>10}{'ratio':>7}")
    for name, (pairs, seconds, cpu, megabytes) in measured.items():
        print(
            f"{name:<14}{pairs:>12,}{seconds:>9.2f}{cpu:>8.2f}{cpu / base.cpu_seconds:>7.1f}"
            f"{megabytes:>10.1f}{megabytes / base.megabytes:>7.2f}"
        )


if __name__ == "__main__":
    main()
