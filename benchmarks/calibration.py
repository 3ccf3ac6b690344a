"""Time and peak memory of `ppia calibrate` on a file of records, and on ten times as many.

python -m benchmarks.calibration POLICY.toml RECORDS.jsonl
"""

import argparse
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
from ppia.inputs.documents import parse_json
from ppia.inputs.text import read_lines

FACTOR = 10

Record = dict[str, Any]


class Cost(NamedTuple):
    pairs: int
    seconds: float
    cpu_seconds: float
    megabytes: float


def more_samples(records: list[Record]) -> Iterator[Record]:
    return (record for record in records for _ in range(FACTOR if record["role"] == "sample" else 1))


def more_users(records: list[Record]) -> Iterator[Record]:
    return (record | {"user": f"{record['user']}/{copy}"} for copy in range(FACTOR) for record in records)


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


def costs(policy: Path, data: Path) -> dict[str, Cost]:
    measured = {"as given": cost(policy, data)}
    records = [parse_json(line, str(data)) for line in read_lines(data) if line.strip()]
    with tempfile.TemporaryDirectory() as folder:
        larger = Path(folder, "records.jsonl")
        for name, grow in ((f"{FACTOR}x samples", more_samples), (f"{FACTOR}x users", more_users)):
            with larger.open("w") as file:
                file.writelines(json.dumps(record) + "\n" for record in grow(records))
            measured[name] = cost(policy, larger)
    return measured


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("policy", type=Path)
    parser.add_argument("records", type=Path, help="labelled records, as JSON Lines")
    arguments = parser.parse_args()
    try:
        measured = costs(arguments.policy, arguments.records)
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
