"""One real daemon as a child process, watched the way systemd would watch it."""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from ppia.errors import BadInput, PpiaError, Unavailable

_START_SECONDS = 60
_STOP_SECONDS = 15


def python_module(name: str, *arguments: str | Path) -> list[str]:
    # -P keeps the current folder off the import path.
    return [sys.executable, "-P", "-m", name, *map(str, arguments)]


def failure(status: int | None, output: str) -> PpiaError:
    """A child's own last line, as the kind of error that its exit status names."""
    line = output.strip().rpartition("\n")[2] or f"a daemon ended with status {status}"
    return BadInput(line) if status == BadInput.exit_status else Unavailable(line)


class Daemon:
    def __init__(self, command: Sequence[str], folder: Path, environment: Mapping[str, str] | None = None) -> None:
        self.command = list(command)
        self.folder = folder
        self.environment = dict(environment or {})
        self.log_path = folder / "daemon.log"
        self.process: subprocess.Popen[bytes] | None = None
        self._notices = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._notices.bind("")  # the kernel picks an abstract name
        self._notices.settimeout(0.05)

    @property
    def pid(self) -> int:
        assert self.process
        return self.process.pid

    @property
    def log(self) -> str:
        return self.log_path.read_text(errors="replace")

    def launch(self) -> None:
        """Start without waiting, so that several daemons can come up side by side."""
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(("LISTEN_", "WATCHDOG_"))}
        notify = {"NOTIFY_SOCKET": "@" + self._notices.getsockname()[1:].decode()}
        self.process = self.spawn(inherited | notify | self.environment)

    def spawn(self, environment: Mapping[str, str]) -> subprocess.Popen[bytes]:
        with self.log_path.open("ab") as log:
            return subprocess.Popen(self.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment)

    def wait_until_ready(self) -> str:
        """Returns the status that the daemon reports."""
        assert self.process
        give_up = time.monotonic() + _START_SECONDS
        while self.process.poll() is None:
            try:
                notice = self._notices.recv(2**16).decode()
            except TimeoutError:
                if time.monotonic() > give_up:
                    raise Unavailable(f"a daemon was not ready in {_START_SECONDS} seconds", "timeout") from None
            else:
                if notice.startswith("READY=1"):
                    return notice.partition("STATUS=")[2]
        raise failure(self.process.returncode, self.log)

    def start(self) -> None:
        self.launch()
        self.wait_until_ready()

    def reload(self) -> str:
        os.kill(self.pid, signal.SIGHUP)
        return self.wait_until_ready()

    def stop(self, how: signal.Signals = signal.SIGTERM) -> int | None:
        """Returns the exit status."""
        if self.process is None:
            return None
        self.process.send_signal(how)
        try:
            return self.process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            self.process.kill()
            return self.process.wait()

    def close(self) -> None:
        self.stop()
        self._notices.close()
