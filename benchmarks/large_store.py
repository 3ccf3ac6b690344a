"""Exporting, backing up and restoring a large audit log, through the real commands.

python -m benchmarks.large_store [--rows 1000000] [--restored 100000] [--store postgresql://EMPTY_DATABASE]
"""

import argparse
import os
import secrets
import subprocess
import time
from functools import partial
from pathlib import Path

import trio

from benchmarks.load_report import run
from ppia.errors import PpiaError
from ppia.lab.trial.daemon import python_module
from ppia.lab.trial.sandbox import Sandbox
from ppia_carrier.store import schema
from tests.support import OWNER, PROFILE, SITES_POLICY, enrolled_agent, sites, start_carrier, transaction


def add_rows(carrier, count):
    """Copies of the newest attempt, as if from 10,000 devices."""
    devices = [f"d-{secrets.token_hex(8)}" for _ in range(10_000)]
    with transaction(carrier) as connection:
        attempts = schema.audit.select().where(schema.audit.c.event == "auth")
        details = connection.execute(attempts.limit(1)).one().details
        for start in range(0, count, len(devices)):
            common = {"at": time.time(), "event": "auth", "details": details}
            rows = [common | {"device_id": each, "user_name": f"user-{each}"} for each in devices[: count - start]]
            connection.execute(schema.audit.insert(), rows)


def cost(carrier, *words):
    """The command's seconds of CPU, and its peak in megabytes."""
    command = python_module("ppia_carrier", *words, "--config", carrier.config_path)
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        peak = 0  # The kernel's own figure would start from this process's size.
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            status = Path(f"/proc/{process.pid}/status").read_text().splitlines()
            peak = next((int(line.split()[1]) for line in status if line.startswith("VmHWM")), peak)
            time.sleep(0.02)
    assert ended[1] == 0, f"{words[0]} failed"
    return ended[2].ru_utime + ended[2].ru_stime, peak / 1024


def checks_during_a_restore(carrier, agent, backup):
    """The longest wait for an answer, and the number of checks that got none."""
    longest, failed = 0.0, 0
    command = python_module("ppia_carrier", "restore", backup, "--replace", "--config", carrier.config_path)
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as restore:
        while restore.poll() is None:
            began = time.monotonic()
            try:
                failed += not agent.client.authenticate(sites(OWNER))
            except PpiaError:
                failed += 1
            longest = max(longest, time.monotonic() - began)
            time.sleep(0.5)
    assert restore.returncode == 0
    return longest, failed


def measure(arguments, card):
    with Sandbox() as sandbox:
        carrier = start_carrier(sandbox, SITES_POLICY, {"store": arguments.store} if arguments.store else None)
        agent = enrolled_agent(sandbox, carrier, profile=sites(PROFILE))
        assert agent.client.authenticate(sites(OWNER))
        add_rows(carrier, arguments.restored)
        small = sandbox.folder / "small.db"
        peaks = {"audit": cost(carrier, "audit", "--json")[1], "backup": cost(carrier, "backup", small)[1]}
        longest, failed = checks_during_a_restore(carrier, agent, small)
        card.note(f"longest check during a restore of {arguments.restored:,} rows", longest, "s")
        card.check("  checks that failed meanwhile", failed, "at most", 0)
        add_rows(carrier, arguments.rows - arguments.restored)
        for words in (("audit", "--json"), ("backup", sandbox.folder / "large.db")):
            seconds, peak = cost(carrier, *words)
            card.check(f"{words[0]} of {arguments.rows:,} rows, CPU", seconds, "at most", 15, "s")
            card.note("  peak memory", peak, "MB")
            card.check(f"  more than for {arguments.restored:,} rows", peak - peaks[words[0]], "at most", 5, "MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--restored", type=int, default=100_000)
    parser.add_argument("--store", help="default: SQLite")
    run(partial(trio.to_thread.run_sync, measure, parser.parse_args()))
