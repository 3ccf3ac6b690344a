"""A desk that is set up with pip, and moves to the packages while it is learning."""

import re
import subprocess
import sys

import pytest

from tests.support.deploy_page import commands
from tests.support.services import CHECKOUT
from tests.system.vm.machine import wait_until
from tests.system.vm.scenes import UNITS, hand_packages_to_ana

pytestmark = pytest.mark.timeout(3600)

DESKTOP = "flashback"


def test_pip_sets_up_a_desk_by_the_deploy_page(machine, desktop, tmp_path):
    # The machine has no network, so its pip finds the libraries in a folder.
    pip = [sys.executable, "-m", "pip", "--quiet", "--python", "/usr/bin/python3"]
    subprocess.run([*pip, "wheel", "--wheel-dir", tmp_path, f"{CHECKOUT}[sources]", "hatchling"], check=True)
    machine.deliver({"wheels": tmp_path}, "/srv")
    machine.run("cat > /etc/pip.conf", b"[global]\nno-index = true\nfind-links = /srv/wheels\n")
    sources = "pyproject.toml", "README.md", "ppia", "daemons", "systemd"
    machine.deliver({name: CHECKOUT / name for name in sources}, "/home/ana/checkout")
    desktop.run("cd checkout\n" + commands("Install with pip"))
    without_packages = re.sub(r".*\.deb\n", "", commands("Set up the carrier", "Set up a device"))
    assert "The lock works" in desktop.run(without_packages, {"Try the lock now?": "y"})
    desktop.unlock()


def test_the_desk_moves_to_the_packages_and_learns_on(machine, desktop, typists):
    desktop.start_typing(typists.learning)
    desktop.wait_for("the first block", lambda status: status["learning"]["observations"]["rhythm"])
    desktop.stop_typing()
    left, processes = desktop.status()["learning"]["keystrokes_left"], set(map(machine.main_process, UNITS))
    hand_packages_to_ana(machine)
    desktop.run(commands("Move from pip to the packages"))
    assert all(map(machine.is_active, UNITS)) and not processes & set(map(machine.main_process, UNITS))

    machine.reboot()
    desktop.wait_until_open()
    wait_until(lambda: all(map(machine.is_active, UNITS)), "the services")
    desktop.wait_for("what was learnt", lambda status: (status["learning"] or {}).get("keystrokes_left") == left)
    desktop.wait_for_the_reader()
    assert machine.succeeds("pgrep -f '[p]pia notify'")
