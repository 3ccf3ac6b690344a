"""Runs in a terminal window on the person's desktop, and runs commands there as if they had entered them.

A job is the file /run/trial/job: a script, and the answer to give at each prompt. The script gets a terminal of its
own, and /run/trial/result gets its exit status and all that it showed. Each line that is typed into the window itself
goes to /run/trial/typed, which shows whether keys reach the desktop.
"""

import json
import os
import pty
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

FOLDER = Path("/run/trial")


def run(script, answers):
    child, terminal = pty.fork()
    if child == 0:
        os.chdir(Path.home())
        os.environ |= {"TERM": "dumb", "PAGER": "cat", "SUDO_EDITOR": "true", "DEBIAN_FRONTEND": "noninteractive"}
        os.execvp("bash", ["bash", "-euo", "pipefail", "-c", script])
    shown, answered = "", 0
    with suppress(OSError):  # the script has closed its terminal
        while data := os.read(terminal, 4096):
            shown += data.decode(errors="replace")
            for prompt, answer in answers.items():
                if prompt in shown[answered:]:
                    answered = len(shown)
                    os.write(terminal, f"{answer}\n".encode())
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    os.close(terminal)
    return status, shown.replace("\r", "")


def keep_typed_lines():
    for line in sys.stdin.buffer:
        with (FOLDER / "typed").open("ab") as typed:
            typed.write(line)


if __name__ == "__main__":
    subprocess.run(["stty", "-echo"], check=True)  # Drawing each key would take all of an emulated processor.
    threading.Thread(target=keep_typed_lines, daemon=True).start()
    (FOLDER / "terminal-is-open").touch()
    while True:
        if (FOLDER / "job").exists():
            job = json.loads((FOLDER / "job").read_text())
            (FOLDER / "job").unlink()
            (FOLDER / "result.new").write_text(json.dumps(run(**job)))
            (FOLDER / "result.new").replace(FOLDER / "result")
        time.sleep(0.3)
