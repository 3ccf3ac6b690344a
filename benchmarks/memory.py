"""The carrier's memory over 100,000 sessions of invented devices. The policy is tiny, so that they take less time.

python -m benchmarks.memory [--sessions 100000] [--concurrency 50] [--json FILE]
"""

import argparse
import json
import statistics
from functools import partial
from pathlib import Path

from benchmarks.load_report import checker_for, run
from ppia.common.tasks import gather
from ppia.lab.soak.gauges import usage_of
from ppia.lab.soak.population import sites
from ppia.lab.soak.rig import Fleet, open_rig, run_session

FLEET = Fleet([sites(1)], devices=200, threads=True)
READINGS = 200


async def measure(arguments, card):
    readings = {}  # megabytes, by the number of sessions answered so far
    between_readings = max(1, arguments.sessions // READINGS)
    async with open_rig(FLEET) as rig:
        checker = checker_for(rig)

        async def lane():
            while len(checker.latencies) < arguments.sessions:
                await run_session(rig.devices, checker)
                if (done := len(checker.latencies)) >= max(readings, default=0) + between_readings:
                    readings[done] = usage_of(rig.carrier.pid).megabytes
                    if arguments.json:
                        arguments.json.write_text(json.dumps(readings))

        await gather(*[lane] * arguments.concurrency)
        checker.reconcile(await rig.audit_rows())
    for tenth in range(1, 11):
        start, end = (arguments.sessions * each // 10 for each in (tenth - 1, tenth))
        if levels := [megabytes for done, megabytes in readings.items() if start < done <= end]:
            card.note(f"with its workers, median up to session {end:,}", statistics.median(levels), "MB")
    late = {done: megabytes for done, megabytes in readings.items() if done > arguments.sessions / 2}
    slope = statistics.linear_regression(list(late), list(late.values())).slope
    card.check("growth over the second half, by a fitted line", slope * arguments.sessions / 2, "at most", 0.5, "MB")
    card.check("wrong answers and lost audit rows", checker.wrong + checker.lost, "at most", 0)
    card.check("errors", checker.errors.total(), "at most", 0)
    for code, count in checker.errors.items():
        card.note(f"  {code}", count)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sessions", type=int, default=100_000)
    parser.add_argument("--concurrency", type=int, default=50)
    parser.add_argument("--json", type=Path, help="keep the readings so far in this file")
    run(partial(measure, parser.parse_args()))
