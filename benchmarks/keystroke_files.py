"""Whether time and memory grow linearly with a keystroke file: `ppia rhythm records` on 1, 2 and 4 times the rows.

python -m benchmarks.keystroke_files

The file is one invented typist's, which is the worst case for anything that looks back over a user's keys.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.load_report import Scorecard
from ppia.lab.rhythm.invented import OWNER, Typist

# A child inherits this process's peak memory as its least, so even the smallest file must need more than that.
ROWS = (100_000, 200_000, 400_000)


def cost(rows, path):
    """CPU seconds, and peak megabytes."""
    typist = Typist(OWNER)
    with path.open("w") as file:
        print("user,session,key,press,release", file=file)
        for row in range(rows):
            [key] = typist.keys(1)
            print("ana", row // 500, key.code, key.press // 1000, key.release // 1000, sep=",", file=file)
    process = subprocess.Popen([sys.executable, "-m", "ppia", "rhythm", "records", path], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("ppia rhythm records failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000


if __name__ == "__main__":
    card = Scorecard()
    with tempfile.TemporaryDirectory() as folder:
        costs = [cost(rows, Path(folder, "keys.csv")) for rows in ROWS]
    for what, unit, (small, middle, large) in zip(
        ("CPU", "memory"), ("s", "MB"), zip(*costs, strict=True), strict=True
    ):
        card.note(f"{what} for {ROWS[-1]:,} rows", large, unit)
        # Differences leave out what starting costs. The second step adds twice as many rows as the first.
        card.check(f"{what} for a late row, over an early one", (large - middle) / (middle - small) / 2, "at most", 1.5)
    sys.exit(1 if card.missed else 0)
