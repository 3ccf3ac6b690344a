"""Enough of systemctl for the deployment page: the installed units' own commands, as their own user, unsandboxed."""

import os
import pwd
import re
import select
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

RUNNING = Path("/run/units")


def values(unit, key):
    instance = unit.partition("@")[2].rpartition(".")[0]
    text = Path("/etc/systemd/system", re.sub(r"@.*\.", "@.", unit)).read_text()
    return re.findall(f"(?m)^{key}=(.*)", text.replace("%i", instance))


def spawn(unit, command):
    account = pwd.getpwnam(*values(unit, "User"))
    state = Path("/var/lib", *values(unit, "StateDirectory"))
    state.mkdir(parents=True, exist_ok=True)
    shutil.chown(state, account.pw_uid)
    environment = os.environ | dict(each.split("=") for each in values(unit, "Environment"))
    environment |= {"STATE_DIRECTORY": str(state), "NOTIFY_SOCKET": f"@{unit}"}
    for needed in values(unit, "Requires"):
        [environment["PPIA_SOCKET"]] = values(needed, "ListenStream")
    with (RUNNING / f"{unit}.log").open("a") as log:
        identity = {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": []}
        return subprocess.Popen(shlex.split(command), cwd="/", env=environment, stdout=log, stderr=log, **identity)


@contextmanager
def until_ready(unit):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices:
        notices.bind(f"\0{unit}")
        notices.settimeout(60)
        yield
        while not (notice := notices.recv(2**16).decode()).startswith("READY=1"):
            pass
        assert "failed" not in notice, notice


def start(unit):
    with until_ready(unit):
        (RUNNING / unit).write_text(str(spawn(unit, *values(unit, "ExecStart")).pid))


def stop(unit):
    process = os.pidfd_open(int((RUNNING / unit).read_text()))
    signal.pidfd_send_signal(process, signal.SIGTERM)
    select.select([process], [], [])


def reload(unit):
    with until_ready(unit):
        for command in values(unit, "ExecReload"):
            assert spawn(unit, command.replace("$MAINPID", (RUNNING / unit).read_text())).wait() == 0


def status(unit):
    os.kill(int((RUNNING / unit).read_text()), 0)


def main(verb, *words):
    for unit in (word for word in words if word not in ("--now", "--no-pager", "dbus")):
        if unit.endswith(".socket"):
            assert values(unit, "ListenStream")
        elif verb == "try-restart":
            for running in RUNNING.glob(f"{unit.removesuffix('.service')}.service"):
                stop(running.name)
                start(running.name)
        else:
            {"enable": start, "start": start, "stop": stop, "reload": reload, "status": status}[verb](f"{unit}.service")


if __name__ == "__main__":
    main(*sys.argv[1:])
