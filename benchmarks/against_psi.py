"""A whole `ristretto` authentication through both daemons, beside openmined-psi counting in one process.

python -m benchmarks.against_psi [--largest]

openmined-psi (cardinality only, raw sets) trusts both sides, so it proves and verifies nothing. The two take
turns, and a ratio is the median of each round's own. PPIA_BACKEND chooses ppia's back end.
"""

import argparse
import re
import statistics
import sys
import time
from pathlib import Path

import private_set_intersection.python as psi
import psutil

from benchmarks.sets import SetBench, invented_sets
from ppia.suites import backend_name

ROUNDS = {20: 40, 128: 40, 500: 15, 2000: 5}
TARGETS = {128: 0.75, 500: 0.65, 2000: 1.0}  # the highest ratios, for the native back end


def time_psi(size):
    profile, sample, common = invented_sets(size)
    started = time.perf_counter()
    client, server = psi.client.CreateWithNewKey(False), psi.server.CreateWithNewKey(False)
    set_up = server.CreateSetupMessage(0.0, size, profile, psi.DataStructure.RAW)
    count = client.GetIntersectionSize(set_up, server.ProcessRequest(client.CreateRequest(sample)))
    seconds = time.perf_counter() - started
    if count != common:
        raise RuntimeError(f"openmined-psi counted {count}, not {common}")
    return seconds


def peak_megabytes(bench):
    """The sum of the high-water marks of both daemons and their workers."""
    daemons = [psutil.Process(daemon.pid) for daemon in bench.daemons]
    statuses = (Path(f"/proc/{each.pid}/status").read_text() for one in daemons for each in (one, *one.children()))
    return sum(int(re.search(r"VmHWM:\s*(\d+)", status)[1]) for status in statuses) * 1024 / 1e6


def measure(size, rounds, features=1):
    with SetBench(size, features=features) as bench:
        bench.time_set_up()
        bench.time_authentication()
        pairs = [(bench.time_authentication(), time_psi(size * features)) for _ in range(rounds)]
        megabytes = peak_megabytes(bench)
        bench.check_scores()
    ours, theirs = map(statistics.median, zip(*pairs, strict=True))
    ratio = statistics.median(one / other for one, other in pairs)
    elements = size * features
    times = f"{ours:.4f} | {theirs:.4f} | {ratio:.2f} | {TARGETS.get(elements, '')} | {1000 * ours / elements:.2f}"
    print(f"{elements} | {times} | {megabytes:.0f}", flush=True)
    return ratio


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--largest", action="store_true", help="also the largest legal policy, of 16,384 slots")
    options = parser.parse_args()
    print(f"back end: {backend_name()}")
    print("elements | ppia, s | openmined-psi, s | ratio | target with native | ms per element | peak MB")
    ratios = {size: measure(size, rounds) for size, rounds in ROUNDS.items()}
    if options.largest:
        measure(4096, 1, features=4)
    sys.exit(backend_name() == "native" and any(ratios[size] > most for size, most in TARGETS.items()))


if __name__ == "__main__":
    main()
