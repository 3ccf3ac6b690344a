"""What a rig can do to one operation. `errors` are the codes that the caller may then see."""

import os
import signal
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from tests.support import eventually
from tests.system.faults.relay import TIMEOUT

LOST = {"carrier": {"disconnected"}, "agent": {"disconnected", "agent-down"}}


@dataclass
class _AtTurn:
    turn: int
    midway = False

    def prepare(self, rig):
        return rig.relay.trap(self.turn, self.midway)

    def strike(self, rig, trap):
        assert trap.sprung.wait(TIMEOUT), "the session never reached this turn"
        self.act(rig, trap)

    def recover(self, rig):
        pass


@dataclass
class Cut(_AtTurn):
    midway: bool = False
    errors = LOST["carrier"]

    def act(self, rig, trap):
        trap.cut()


@dataclass
class Stall(_AtTurn):
    """Nothing more arrives, not even the other side's hang-up: each side must give up by its own deadline."""

    midway: bool = False
    errors = frozenset({"timeout"})

    def act(self, rig, trap):
        def gave_up(name, side):
            rig.controls[name].run_out_deadlines()
            return trap.hung_up(side)

        eventually(lambda: gave_up("agent", "device"))
        eventually(lambda: gave_up("carrier", "carrier"))


@dataclass
class Kill(_AtTurn):
    """With the turn held back; or, given a delay, that long after it has passed."""

    victim: str
    delay: float | None = None

    @property
    def errors(self):
        return LOST[self.victim]

    def act(self, rig, trap):
        if self.delay is not None:
            trap.release()
            time.sleep(self.delay)
        assert rig.daemons[self.victim].stop(signal.SIGKILL) == -signal.SIGKILL

    def recover(self, rig):
        rig.daemons[self.victim].start()


def _signal_all(handles, number):
    for handle in handles:
        with suppress(ProcessLookupError):
            signal.pidfd_send_signal(handle, number)


@dataclass
class KillWorkers(_AtTurn):
    """Both daemons' workers. They are frozen before the turn passes, so that they die holding its job."""

    delay: float = 0.05
    errors = frozenset()

    def act(self, rig, trap):
        with ExitStack() as stack:
            handles = []
            for daemon in rig.daemons.values():
                for pid in children(daemon.pid):
                    with suppress(ProcessLookupError):
                        handles.append(os.pidfd_open(pid))
                        stack.callback(os.close, handles[-1])
            assert handles, "there is no worker to kill"
            _signal_all(handles, signal.SIGSTOP)
            stack.callback(_signal_all, handles, signal.SIGKILL)
            trap.release()
            time.sleep(self.delay)


def children(parent):
    for status in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if int(status.read_text().rpartition(")")[2].split()[1]) == parent:
                yield int(status.parent.name)


@dataclass
class KillInside:
    """The carrier in its open transaction, or the agent between writing a state file and renaming it."""

    victim: str
    skip: int = 0
    errors = Kill.errors
    recover = Kill.recover

    def prepare(self, rig):
        rig.controls[self.victim].die_at("transaction" if self.victim == "carrier" else "rename", self.skip)
        return rig.relay.trap()

    def strike(self, rig, trap):
        assert rig.daemons[self.victim].process.wait(TIMEOUT) == -signal.SIGKILL
