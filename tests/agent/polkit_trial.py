"""Runs inside a scratch root, beside the real polkit: asks for a password as a guarded agent does, at a terminal.

The arguments are the action and the password that the person types. It prints what came of it.
"""

import os
import pty
import pwd
import sys

import jeepney.io.trio  # noqa: F401 - The accounts below may not be able to read Python's own files.
import trio

from ppia.cli.desk import _terminal_prompt
from ppia.errors import PpiaError
from ppia_agent.password import require_password
from ppia_agent.requests import Caller

action, password = sys.argv[1:]
ready, tell_ready = os.pipe()


def become(name):
    account = pwd.getpwnam(name)
    os.initgroups(name, account.pw_gid)
    os.setgid(account.pw_gid)
    os.setuid(account.pw_uid)


person, terminal = pty.fork()
if not person:
    become("ana")
    with _terminal_prompt():
        os.write(tell_ready, b"!")
        trio.run(trio.sleep, 60)
    os._exit(0)

os.read(ready, 1)
if not (agent := os.fork()):
    caller = Caller()
    caller.uid, caller.pid = pwd.getpwnam("ana").pw_uid, person
    become("ppia-guard-ana")
    try:
        trio.run(require_password, action, caller)
        print("granted", flush=True)
    except PpiaError as error:
        print(error.code, error, flush=True)
    os._exit(0)

if not (typist := os.fork()):
    shown = b""
    while b"Password:" not in shown:
        shown += os.read(terminal, 1024)
    trio.run(trio.sleep, 0.3)  # The prompt throws away what was typed before it switched the echo off.
    os.write(terminal, password.encode() + b"\n")
    trio.run(trio.sleep, 60)
    os._exit(0)

os.waitpid(agent, 0)
for child in (person, typist):
    os.kill(child, 9)
