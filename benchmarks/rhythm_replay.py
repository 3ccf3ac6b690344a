"""Real typing through the real reader, agent and carrier, held against the same takeovers in plaintext.

python -m benchmarks.rhythm_replay keys-bbmas.csv keys-villani.csv [--pairs 10]

The first user of a file is taken over by the second, the third by the fourth, and so on.
"""

import argparse
import json
import sys
from collections import Counter
from pathlib import Path

from ppia.lab.rhythm.keystrokes import read_keystrokes
from tests.support import run_command


def checks_of(command, path, owner, then):
    done = run_command("ppia", "rhythm", command, path, "--owner", owner, "--then", then, "--json")
    if done.returncode:
        sys.exit(done.stderr)
    return list(map(json.loads, done.stdout.splitlines()))


def compare(path, pairs):
    users, counts = read_keystrokes(path), Counter({"pairs that differ": 0})
    names = list(users)[: 2 * pairs]
    for owner, then in zip(names[::2], names[1::2], strict=False):
        real, plain = (checks_of(command, path, owner, then) for command in ("replay", "takeovers"))
        counts.update({"pairs": 1, "audited scores": len(real), "pairs that differ": real != plain})
        if not real[-1]["locked"]:
            counts["never locked"] += 1
        else:
            counts["stranger locked" if real[-1]["keystrokes"] > len(users[owner].later) else "owner locked"] += 1
    print(f"{path.name}: {', '.join(f'{what}: {count}' for what, count in counts.items())}", flush=True)
    return counts["pairs that differ"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--pairs", type=int, default=10)
    options = parser.parse_args()
    sys.exit(1 if sum(compare(path, options.pairs) for path in options.files) else 0)
