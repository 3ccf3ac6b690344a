"""What the load benchmarks share: figures beside their targets, and the size of a store."""

import operator
import sqlite3
import sys
from contextlib import closing

from ppia.errors import PpiaError
from ppia.lab.soak.command import run_interruptibly
from ppia.lab.soak.population import Checker
from tests.support import store_of

_RELATIONS = {"at least": operator.ge, "at most": operator.le, "under": operator.lt}


class Scorecard:
    def __init__(self):
        self.missed = 0

    def note(self, name, value, unit="", remark=""):
        shown = f"{value:,}" if isinstance(value, int) else f"{value:,.2f}"
        print(f"{name:<62}{shown:>10} {unit:<6}{remark}".rstrip(), flush=True)

    def check(self, name, value, relation, target, unit=""):
        met = _RELATIONS[relation](value, target)
        self.missed += not met
        self.note(name, value, unit, f"target: {relation} {target:g}, {'met' if met else 'MISSED'}")

    async def check_answers(self, *rigs_and_checkers):
        """Speed means nothing if the answers are wrong."""
        faults = 0
        for rig, checker in rigs_and_checkers:
            checker.reconcile(await rig.audit_rows())
            faults += checker.wrong + checker.lost + checker.errors.total()
            for finding in checker.findings:
                print(finding)
        self.check("wrong answers, lost audit rows and errors", faults, "at most", 0)


def run(benchmark):
    """Exits 1 if a target is missed."""
    card = Scorecard()
    try:
        run_interruptibly(lambda: benchmark(card))
    except PpiaError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_status)
    sys.exit(1 if card.missed else 0)


def checker_for(rig, devices=None):
    return Checker([device.person for device in devices or rig.devices])


def stored_bytes(rig):
    """Tables and their indexes, but not verdicts, which are deleted within minutes."""
    query = "SELECT sum(pgsize) FROM dbstat JOIN sqlite_master USING (name) WHERE tbl_name != 'verdicts'"
    with closing(sqlite3.connect(store_of(rig.carrier))) as connection:
        return connection.execute(query).fetchone()[0]
