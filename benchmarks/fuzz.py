"""Fuzz the parsers of tests/system/fuzz/targets.py with atheris, one process for each.

python -m benchmarks.fuzz [--seconds 30] [TARGET ...]

A finding is an error that is not ppia's own, a failed round trip, or an input that needs more than 5 seconds or
512 MB. Its input and the fuzzer's log stay in --findings, and the status is non-zero. Once it is fixed, add it to
tests/system/fuzz/test_findings.py.
"""

import argparse
import json
import random
import re
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

MEGABYTES = 512
SECONDS_PER_INPUT = 5


def fuzz_here(name, corpus, flags):
    import atheris

    with atheris.instrument_imports(include=["ppia", "ppia_agent", "ppia_carrier", "tomllib"]):
        from tests.system.fuzz.mutation import random_variant
        from tests.system.fuzz.targets import TARGETS

    def mutate(data, max_size, seed):
        rng = random.Random(seed)
        variant = random_variant(data, rng) if rng.random() < 0.3 else None
        return variant[:max_size] if variant else atheris.Mutate(data, max_size)

    for number, seed in enumerate(TARGETS[name].seeds):
        Path(corpus, f"seed-{number}").write_bytes(seed)
    # libFuzzer looks at the memory only once a second; this stops a single huge allocation.
    resource.setrlimit(resource.RLIMIT_DATA, (4 * MEGABYTES * 2**20,) * 2)
    atheris.Setup([name, corpus, *flags], TARGETS[name].check, custom_mutator=mutate)
    atheris.Fuzz()


def fuzz_in_child(name, options):
    """Returns whether it found nothing."""
    flags = {
        "max_total_time": options.seconds,
        "seed": options.seed,
        "timeout": SECONDS_PER_INPUT,
        "rss_limit_mb": MEGABYTES,
        "max_len": 8192,
        "artifact_prefix": options.findings / f"{name}-",
        "print_final_stats": 1,
    }
    with tempfile.TemporaryDirectory() as corpus:
        limits = (f"-{key}={value}" for key, value in flags.items())
        command = [sys.executable, "-m", "benchmarks.fuzz", "--child", name, corpus, *limits]
        done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, timeout=options.seconds + 300)
    log = options.findings / f"{name}.log"
    if done.returncode:
        log.write_bytes(done.stdout)
    inputs = re.search(rb"number_of_executed_units: (\d+)", done.stdout)
    result = {"target": name, "inputs": inputs and int(inputs[1]), "finding": str(log) if done.returncode else None}
    print(json.dumps(result), flush=True)
    return not done.returncode


def main():
    from tests.system.fuzz.targets import TARGETS

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=", ".join(TARGETS))
    parser.add_argument("--seconds", type=int, default=30, help="for each target")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--findings", type=Path, help="default: a new temporary folder")
    options = parser.parse_args()
    if options.seconds < 1 or set(options.targets) - set(TARGETS):
        parser.error(f"give at least 1 second, and targets from: {', '.join(TARGETS)}")
    options.findings = options.findings or Path(tempfile.mkdtemp(prefix="ppia-fuzz-"))
    options.findings.mkdir(parents=True, exist_ok=True)
    clean = [fuzz_in_child(name, options) for name in options.targets or TARGETS]
    sys.exit(not all(clean))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        fuzz_here(sys.argv[2], sys.argv[3], sys.argv[4:])
    else:
        main()
