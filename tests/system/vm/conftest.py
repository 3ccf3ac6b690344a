"""The trial on real desktops, which `make vm-test` runs.

Each `story_*.py` has a machine of its own, with the `DESKTOP` that it names. Its tests are stages, and run in order. A
machine's disk, console log and screenshots are in ~/.cache/ppia-vm/STORY. With PPIA_VM_KEEP=1 the machine is left
running, and the next run goes on with it, so that `pytest -k` can repeat one stage.
"""

import os
import shutil
from pathlib import Path

import pytest

from tests.system.vm.desktop import Desktop, Typists
from tests.system.vm.machine import CACHE, Machine

pytest.register_assert_rewrite("tests.system.vm.scenes")


@pytest.fixture(scope="module")
def machine(request):
    if not all(map(shutil.which, ("qemu-system-x86_64", "qemu-img", "mmdebstrap"))):
        pytest.exit("the trial needs: sudo apt-get install qemu-system-x86 qemu-utils mmdebstrap", 1)
    machine, keep = Machine(CACHE / request.path.stem), os.environ.get("PPIA_VM_KEEP")
    try:
        if not (keep and machine.is_running()):
            machine.stop()
            machine.start(request.module.DESKTOP)
            machine.deliver({"trial": Path(__file__).with_name("guest")}, "/usr/local/lib")
            machine.run("chmod o+x /home/ana; systemctl start trial-keyboard")
        yield machine
    finally:
        if not keep:
            machine.stop()


@pytest.fixture(scope="module")
def desktop(machine):
    desktop = Desktop(machine)
    desktop.wait_until_open()
    return desktop


@pytest.fixture(scope="module")
def typists():
    typists = Typists()
    print(f"The typing is {typists.kind}.")
    return typists
