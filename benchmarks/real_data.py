"""Real users through the daemons and the library. Both must give the plaintext score, and the library be no slower.

python -m benchmarks.real_data DATA_FOLDER [--users 10] [--suite ristretto]
"""

import argparse
import statistics
import sys
import time
import tomllib
from pathlib import Path

from ppia.protocol import Carrier, Device, Policy
from tests.support.real_data import SETS, check_user, user_files


def through_the_library(data, name, suite, index, seconds):
    policy = Policy(tomllib.loads((data / f"{name}.toml").read_text())["features"], suite=suite)
    values = user_files(data, name, index)
    carrier = Carrier(policy)
    device, enrolment = Device.enrol(policy, values["profile"])
    record = carrier.register(enrolment)
    scores = []
    for sample in (values["own"], values["other"]):
        started = time.perf_counter()
        challenge, state = carrier.challenge(record)
        scores.append(carrier.finish(state, device.respond(challenge, sample)).scores[name])
        seconds.append(time.perf_counter() - started)
    return scores


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--users", type=int, default=10)
    parser.add_argument("--suite", choices=["ristretto", "paillier"], action="append")
    options = parser.parse_args()
    wrong = 0
    for suite in options.suite or ["ristretto", "paillier"]:
        for name in SETS:
            daemons = []
            library = []
            exact = 0
            for index in range(options.users):
                audited, expected = check_user(options.data, name, suite, index, daemons)
                computed = through_the_library(options.data, name, suite, index, library)
                exact += sum(a == b == c for a, b, c in zip(audited, computed, expected, strict=True))
            wrong += len(daemons) - exact
            ratio = statistics.median(ours / theirs for ours, theirs in zip(library, daemons, strict=True))
            print(
                f"{suite:10} {name:7} exact: {exact} of {len(daemons)}; daemons {statistics.median(daemons):.3f} s; "
                f"the library takes {ratio:.2f} times that",
                flush=True,
            )
    sys.exit(wrong > 0)


if __name__ == "__main__":
    main()
