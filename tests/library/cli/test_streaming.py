"""A program that reads a command's output through a pipe gets each line while the command still runs."""

import json
import os
import select
import subprocess

from ppia.lab.trial.daemon import python_module
from tests.support import invite, operate, prepare_carrier


def test_a_follower_gets_an_event_at_once(sandbox):
    carrier = prepare_carrier(sandbox)
    invite(carrier, "ana")
    operate(carrier, "revoke", "ana")
    command = python_module("ppia_carrier", "events", "--follow", "--json", "--config", carrier.config_path)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment, text=True) as follower:
        try:
            assert select.select([follower.stdout], [], [], 20)[0], "the line stayed in the command's buffer"
            assert json.loads(follower.stdout.readline())["user"] == "ana"
        finally:
            follower.kill()
