"""What every service's process needs, the keyboard reader's too, which is why trio is not imported here.

That is the service manager's protocols, sd_notify(3) and sd_listen_fds(3), a socket to listen on, and memory that is
neither dumped nor left behind.
"""

import os
import resource
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ppia.errors import BadInput, Unavailable, os_reason
from ppia.service.logs import log

_FIRST_PASSED_DESCRIPTOR = 3
_RESTARTED = "PPIA_WIPES_MEMORY"


def _listener(descriptor: int) -> socket.socket:
    with suppress(OSError):
        passed = socket.socket(fileno=descriptor)
        if passed.type == socket.SOCK_STREAM and passed.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
            passed.set_inheritable(False)
            return passed
    raise BadInput("the service manager passed no listening stream socket; use ListenStream= with Accept=no")


class ServiceManager:
    """Takes its variables out of the environment, so that no child mistakes them for its own."""

    def __init__(self) -> None:
        pid = str(os.getpid())
        address = os.environ.pop("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        watchdog = int(os.environ.pop("WATCHDOG_USEC", "0"))
        self.watchdog_seconds = watchdog / 1e6 if os.environ.pop("WATCHDOG_PID", pid) == pid else 0
        count = int(os.environ.pop("LISTEN_FDS", "0"))
        names = os.environ.pop("LISTEN_FDNAMES", "").split(":") + [""] * count
        self.sockets: list[tuple[str, socket.socket]] = []
        if os.environ.pop("LISTEN_PID", None) == pid:
            self.sockets = [(names[index], _listener(_FIRST_PASSED_DESCRIPTOR + index)) for index in range(count)]

    def notify(self, *assignments: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.sendto("\n".join(assignments).encode(), socket.MSG_DONTWAIT, self._address)


def _remove_stale(path: Path, program: str) -> None:
    """Remove a socket that nobody listens on. Only a refused connection shows that."""
    if not path.is_socket():
        return
    with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as other:
        try:
            with suppress(BlockingIOError):  # Its queue is full.
                other.connect(str(path))
        except ConnectionRefusedError:
            path.unlink()
            return
    raise Unavailable(f"another {program} already listens on {path}; stop it, or choose another --socket")


@contextmanager
def listening(path: Path, mode: int, manager: ServiceManager, program: str) -> Iterator[list[socket.socket]]:
    """The Unix socket that systemd passed, or else one at `path`."""
    if manager.sockets:
        passed = [each for _, each in manager.sockets]
        if any(each.family != socket.AF_UNIX for each in passed):
            raise Unavailable(f"the service manager passed a network socket; the {program} takes only a Unix socket")
        log.info("listening on a socket from the service manager")
        yield passed
        return
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            _remove_stale(path, program)
            listener.bind(str(path))
            path.chmod(mode)
            # While this is open, no other file can get the same inode number, even if the listener is closed first.
            own_file = os.open(path, os.O_PATH)
        except OSError as error:
            raise Unavailable(f"cannot listen on {path}: {os_reason(error)}; choose another --socket") from None
        listener.listen(socket.SOMAXCONN)
        log.info("listening on %s", path)
        try:
            yield [listener]
        finally:
            # Ours may have been removed, and another process may listen there by now.
            with suppress(FileNotFoundError):
                if os.path.samestat(path.lstat(), os.fstat(own_file)):
                    path.unlink()
            os.close(own_file)


def restart_with_wiped_memory() -> None:
    """Run this same program again, so that all memory is overwritten as it is freed. Call it before anything else.

    Freed memory usually keeps what it held. glibc can fill each freed chunk, if its per-thread cache is off, but it
    leaves out the last eight bytes, which is where a float keeps its value. Python's debugging allocator fills those,
    but misses what C libraries free and what `realloc` moves. So both are used. They can only be chosen at the start.
    """
    settings = {
        "PYTHONMALLOC": "malloc_debug",
        "GLIBC_TUNABLES": "glibc.malloc.perturb=165:glibc.malloc.tcache_count=0",
    }
    if os.environ.pop(_RESTARTED, None):
        for name in settings:  # A locker or a source's command has no use for them.
            os.environ.pop(name, None)
        return
    environment = dict(os.environ)
    arguments = sys.orig_argv[1:]
    if arguments[0] == "-I":  # It would ignore PYTHONMALLOC. This isolates Python as well, but for that one variable.
        arguments[0] = "-sP"
        environment = {name: value for name, value in environment.items() if not name.startswith("PYTHON")}
    os.execve(sys.executable, [sys.executable, *arguments], environment | settings | {_RESTARTED: "1"})


def forbid_core_dumps() -> None:
    """A crash must not put keys or the owner's behaviour on the disk. Child processes inherit both settings."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    # The kernel ignores that limit when it pipes dumps to a crash reporter. This leaves the memory out of those.
    with suppress(OSError):  # A kernel that cannot dump has no such file.
        Path("/proc/self/coredump_filter").write_bytes(b"0")
