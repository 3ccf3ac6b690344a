"""A real PostgreSQL on loopback, and a real PgBouncer."""

import os
import pwd
import secrets
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg
import pytest

from tests.support import eventually

# Tests kill processes, never the machine, so the page cache is durable enough.
SETTINGS = {"listen_addresses": "127.0.0.1", "fsync": "off", "shared_buffers": "16MB"}


def _account():
    """PostgreSQL refuses to run as root."""
    if os.geteuid() != 0:
        return {}
    nobody = pwd.getpwnam("nobody")
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}


def _find_programs():
    """Debian keeps the server's programs off the PATH, in a folder for each version."""
    initdb = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    return Path(initdb).resolve().parent if initdb else pytest.skip("the PostgreSQL server is not installed")


class Postgres:
    def __init__(self, sandbox):
        self._programs = _find_programs()
        self.address = sandbox.reserve_address()
        self.port = self.address.rpartition(":")[2]
        self.process = None
        self.password = secrets.token_hex(8)
        # Not in the sandbox or TMPDIR, which may be closed to `nobody`.
        self.folder = Path(tempfile.mkdtemp(prefix="ppia-postgres-", dir="/tmp"))
        self._options = {"cwd": self.folder, "env": {"LC_ALL": "C"}, "stdin": subprocess.DEVNULL, **_account()}
        try:
            self._initialise()
            self.start()
        except BaseException:
            self.close()
            raise

    def _initialise(self):
        password = self.folder / "password"
        password.write_text(self.password)
        if account := _account():
            for path in (self.folder, password):
                os.chown(path, account["user"], account["group"])
        options = ["-D", "data", "-U", "ppia", "-E", "UTF8", "-A", "scram-sha-256", "--pwfile", password, "--no-sync"]
        done = subprocess.run([self._programs / "initdb", *options], capture_output=True, text=True, **self._options)
        assert done.returncode == 0, done.stderr

    def url(self, database="postgres"):
        return f"postgresql://ppia:{self.password}@{self.address}/{database}"

    def execute(self, statement):
        with psycopg.connect(self.url(), autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def _answers(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        try:
            return self.execute("SELECT 1")
        except psycopg.OperationalError:
            return False

    def start(self):
        settings = SETTINGS | {"port": self.port, "unix_socket_directories": self.folder}
        command = [self._programs / "postgres", "-D", "data", *(f"--{key}={value}" for key, value in settings.items())]
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, **self._options)
        eventually(self._answers)

    def crash(self):
        """An immediate shutdown: nothing is flushed, and the next start replays the log."""
        self.process.send_signal(signal.SIGQUIT)
        self.process.wait(60)

    def close(self):
        if self.process:
            self.crash()
        shutil.rmtree(self.folder)

    def new_database(self):
        name = f"ppia_{secrets.token_hex(4)}"
        self.execute(f"CREATE DATABASE {name}")
        return self.url(name)

    def waiting_for_locks(self):
        return self.execute("SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock'")[0][0]


@contextmanager
def pgbouncer(postgres, address, **settings):
    """PgBouncer at `address`, in front of every database of `postgres`."""
    program = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")
    if not program:
        pytest.skip("pgbouncer is not installed")
    host, port = address.split(":")
    users, config, log = (postgres.folder / f"pgbouncer-{port}.{kind}" for kind in ("users", "ini", "log"))
    users.write_text(f'"ppia" "{postgres.password}"\n')
    usual = {"listen_addr": host, "listen_port": port, "unix_socket_dir": "", "admin_users": "ppia"}
    usual |= {"auth_type": "scram-sha-256", "auth_file": users}
    lines = ["[databases]", f"* = host=127.0.0.1 port={postgres.port}", "[pgbouncer]"]
    config.write_text("\n".join(lines + [f"{key} = {value}" for key, value in (usual | settings).items()]))
    for path in (users, config):
        path.chmod(0o644)
    with log.open("wb") as output:
        process = subprocess.Popen([program, config], stdout=output, stderr=output, env={}, **_account())
    try:
        eventually(lambda: process.poll() is not None or "process up" in log.read_text())
        assert process.poll() is None, log.read_text()
        yield
    finally:
        process.kill()
        process.wait()
