"""Starts a test's daemon by forking a process that has imported its modules, which is most of what a start costs.

The daemon is still a process of its own, and runs from its `__main__`. But it shares the other daemons' hash seed,
inherits no limit that a test sets, wipes no freed memory, and skips Python's own start and end. A test of those uses
the fixture `cold_start`.
"""

import gc
import multiprocessing
import multiprocessing.connection
import os
import runpy
import signal
import subprocess
import sys
import threading
from contextlib import suppress

from ppia.lab.trial.daemon import Daemon, python_module

_PLAIN_COMMANDS = [python_module(name, "run") for name in ("ppia_carrier", "ppia_agent")]
_FIRST_ENVIRONMENT = dict(os.environ)
# Any other variable may be read by Python's start or by an import, and in a fork it would come too late.
_FREE_VARIABLES = {"NOTIFY_SOCKET", "DBUS_SYSTEM_BUS_ADDRESS", "SUDO_USER"}

_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload(
    [
        *(__name__, "ppia_carrier.cli.service", "ppia_carrier.server", "ppia_agent.cli", "ppia_agent.server"),
        *("ppia.suites.ristretto.suite", "sqlalchemy.dialects.sqlite"),
    ]
)
# A fork's exit status can be read only once, and starting a fork reads that of any other that has ended.
_statuses = threading.Lock()

spawn_cold = Daemon.spawn


def spawn_warm(daemon, environment):
    """Takes the place of `Daemon.spawn`. A daemon with a command or an environment of its own starts cold."""
    changed = {name for name, _ in environment.items() ^ _FIRST_ENVIRONMENT.items() if not name.startswith("PYTEST_")}
    is_plain = any(daemon.command[: len(plain)] == plain for plain in _PLAIN_COMMANDS)
    if not is_plain or changed - _FREE_VARIABLES:
        return spawn_cold(daemon, environment)
    return _Fork(daemon.command[daemon.command.index("-m") + 1 :], environment, daemon.log_path)


def _run_module(arguments, environment, log_path):
    gc.freeze()
    with log_path.open("ab") as log:
        for output in (sys.stdout, sys.stderr):
            os.dup2(log.fileno(), output.fileno())
    os.environ.clear()
    os.environ.update(environment)
    os.environ["PPIA_WIPES_MEMORY"] = "1"  # Otherwise an agent would run this process's own command line again.
    sys.argv = arguments
    runpy.run_module(arguments[0], run_name="__main__")


class _Fork:
    """As much of `subprocess.Popen` as a daemon and the tests use."""

    def __init__(self, arguments, environment, log_path):
        self.args = arguments
        self._process = _forks.Process(target=_run_module, args=(arguments, environment, log_path), daemon=True)
        log_path.touch()
        with _statuses:
            self._process.start()
        self.pid = self._process.pid

    def poll(self):
        with _statuses:
            return self._process.exitcode

    returncode = property(poll)

    def wait(self, timeout=None):
        if not multiprocessing.connection.wait([self._process.sentinel], timeout):
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)
