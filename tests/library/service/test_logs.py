"""One line for each event, whoever wrote the text in it."""

import os
import re
import subprocess
import sys

from ppia.wire import messages as m
from tests.support import eventually
from tests.support.devices import Device
from tests.support.services import OWNERS_SITES

EVENTS = r"""
import warnings
from ppia.service.logs import log, log_bug, start_logging
start_logging(verbose=False)
log.debug("hidden")
log.info("one\n<0>two\r\x1b[2J\u2028")
warnings.warn("three\n<0>four")
try:
    raise KeyError("private.example")
except KeyError as error:
    log_bug(error)
"""


def logged(path, journal):
    with path.open("w") as file:
        stream = f"{journal.stat().st_dev}:{journal.stat().st_ino}"
        subprocess.run([sys.executable, "-Pc", EVENTS], stderr=file, env=os.environ | {"JOURNAL_STREAM": stream})
    return path.read_text().splitlines()


def test_the_journal_gets_a_priority_no_time_and_no_forged_line(tmp_path):
    info, warning, bug = logged(tmp_path / "log", journal=tmp_path / "log")
    assert info == r"<6>one\n<0>two\r\x1b[2J\u2028"
    assert warning.startswith("<4>")
    assert bug.startswith("<3>internal error: KeyError at ") and "private" not in bug


def test_a_log_that_is_not_the_inherited_journal_gets_times_and_words(tmp_path):
    lines = logged(tmp_path / "log", journal=tmp_path)
    assert [re.match(r"[-\d]{10}T[:\d]{8}Z (\w+): ", line)[1] for line in lines] == ["info", "warning", "error"]


async def test_a_devices_own_words_start_no_line_in_the_carriers_log(own_carrier):
    device = await Device.enrol(own_carrier, OWNERS_SITES)
    async with device.challenged() as (channel, _):
        await channel.send(m.Error("internal", "sorry\n<0>forged"))
    [line] = eventually(lambda: [line for line in own_carrier.log.splitlines() if "forged" in line])
    assert line.endswith(r"sorry\n<0>forged")
