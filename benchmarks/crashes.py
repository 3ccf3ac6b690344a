"""Kill the carrier, the agent or their workers at seeded steps of enrolment, replacement and authentication.

python -m benchmarks.crashes [--rounds 200] [--seed 1]

Half of the rounds use SQLite and half PostgreSQL. Each ends with the checks of tests/system/faults/rig.py, and the
first that fails stops the run with a non-zero status. The seed fixes the plan; where a delayed kill lands is up to
the scheduler.
"""

import argparse
import json
import random
from collections import Counter
from contextlib import closing

from rich.console import Console
from rich.progress import track

from ppia.lab.trial.sandbox import Sandbox
from tests.support.postgres import Postgres
from tests.system.faults.faults import Kill, KillInside, KillWorkers
from tests.system.faults.relay import ENROLMENT
from tests.system.faults.rig import TURNS, open_rig

OUTCOMES = {(True, True): "answered", (False, True): "committed, answer lost", (False, False): "nothing changed"}


def draw_fault(rng, operation):
    victim, turn = rng.choice(["carrier", "agent", "workers"]), rng.randrange(len(TURNS[operation]))
    delay = 10 ** rng.uniform(-4, -1)
    if victim == "workers":
        return victim, KillWorkers(turn, delay)
    if rng.random() < 0.2 and (victim == "carrier" or TURNS[operation] is ENROLMENT):
        return victim, KillInside(victim, rng.randrange(2) if victim == "agent" else 0)
    return victim, Kill(turn, victim, rng.choice([None, delay]))


def run_rounds(name, settings, rounds, rng):
    victims, outcomes = Counter(), Counter()
    with open_rig(settings) as rig:
        for number in track(range(rounds), name, console=Console(stderr=True)):
            operation = rng.choice(list(TURNS))
            victim, fault = draw_fault(rng, operation)
            try:
                outcomes[OUTCOMES[rig.run(operation, fault)]] += 1
            except Exception as error:
                error.add_note(f"{name}, round {number}: {operation} under {fault}")
                raise
            victims[victim] += 1
        working = rig.check_earlier_enrolments()
    print(json.dumps({"store": name, "killed": victims, "outcomes": outcomes, "devices_still_working": working}))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if options.rounds < 2:
        parser.error("--rounds must be at least 2, one for each store")
    rng = random.Random(options.seed)
    run_rounds("SQLite", {}, (options.rounds + 1) // 2, rng)
    with Sandbox() as sandbox, closing(Postgres(sandbox)) as server:
        run_rounds("PostgreSQL", {"store": server.new_database()}, options.rounds // 2, rng)


if __name__ == "__main__":
    main()
