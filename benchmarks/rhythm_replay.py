"""Real typing through the real reader, agent and carrier, held against the same takeovers in plaintext.

python -m benchmarks.rhythm_replay KEYS.csv... [--pairs 10]

The first user of a file is taken over by the second, the third by the fourth, and so on. Every score of `replay` must
be that of `takeovers`, and its lock must fall where `watch` has the first.
"""

import argparse
import itertools
import json
import sys
import tempfile
from collections import Counter
from pathlib import Path

from benchmarks.folds import Some
from ppia.lab.rhythm.evidence import FOLLOWED_KEYS, OWNER_KEYS
from ppia.lab.rhythm.keystrokes import read_keystrokes
from tests.support import run_command

LEARNING_KEYS = 3000


def lines_of(*arguments):
    done = run_command("ppia", "rhythm", *arguments, "--json")
    if done.returncode:
        sys.exit(done.stderr)
    return list(map(json.loads, done.stdout.splitlines()))


def rows(user, session, keys):
    """As one sitting, since `replay` knows no pauses and no locked screens."""
    now = 0
    for before, key in zip([keys[0], *keys], keys, strict=False):
        gap = key.press - before.press
        now += gap if key[:2] == before[:2] and 0 <= gap < 5_000_000 else 5_000_000
        yield f"{user},{session},{key.code},{now // 1000},{(now + key.release - key.press) // 1000}"


def compare(path, pairs, scratch):
    users, counts = read_keystrokes(path), Counter({"pairs that differ": 0})
    typists = (typing for _, typing in Some(users, list(users)).items() if len(typing.later) >= OWNER_KEYS)
    for owner, stranger in itertools.islice(zip(typists, typists, strict=False), pairs):
        later = owner.later[:OWNER_KEYS] + stranger.later[:FOLLOWED_KEYS]
        table = [*rows("both", 1, owner.learning[:LEARNING_KEYS]), *rows("both", 2, later), "nobody,1,30,0,90"]
        scratch.write_text("\n".join(["user,session,key,press,release", *table]))
        real, plain = (
            lines_of(each, scratch, "--owner", "both", "--then", "nobody") for each in ("replay", "takeovers")
        )
        locks = [line["keystrokes"] for line in real if line["locked"]]
        differs = real != plain or locks != [line["keystrokes"] for line in lines_of("watch", scratch)[:1]]
        counts.update({"pairs": 1, "audited scores": len(real), "locks": len(locks), "pairs that differ": differs})
    print(f"{path.name}: {', '.join(f'{what}: {count}' for what, count in counts.items())}", flush=True)
    return counts["pairs that differ"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--pairs", type=int, default=10)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        differing = sum(compare(path, options.pairs, Path(folder, "keys.csv")) for path in options.files)
    sys.exit(1 if differing else 0)
