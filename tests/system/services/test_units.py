"""The unit files, as systemd's own tools judge them."""

import re
import subprocess
import sys

import pytest

from tests.support.services import CHECKOUT, program

UNITS = CHECKOUT / "systemd"


def analyze(*arguments):
    return subprocess.run([program("systemd-analyze"), *arguments], capture_output=True, text=True)


def test_verify_has_nothing_to_say(tmp_path):
    # It insists that the programs exist, and ppia is not installed on this machine.
    for unit in UNITS.rglob("ppia-*.s[eo]*"):
        (tmp_path / unit.name).write_text(re.sub(r"/usr/local/bin/\S+", sys.executable, unit.read_text()))
    names = [str(path).replace("@.", "@some-user.") for path in tmp_path.iterdir()]
    done = analyze("verify", "--man=no", *names)
    assert (len(names), done.returncode, done.stdout + done.stderr) == (11, 0, "")


@pytest.mark.parametrize(("unit", "most"), [("keyboard", 1.0), ("guard@", 1.5), ("carrier", 1.5), ("agent@", 2.5)])
def test_the_exposure_is_low(unit, most):
    report = analyze("security", "--offline=true", UNITS / f"ppia-{unit}.service").stdout
    assert float(re.search(r"Overall exposure level for \S+ ([\d.]+)", report)[1]) <= most


def test_the_packages_build_is_given_all_the_docs_that_it_installs():
    """Only the trial builds the packages, and it is too slow for every change."""
    copied = re.search(r'cp -r "\$checkout"/\{(.*)\}', (CHECKOUT / "packaging" / "build-debs.sh").read_text())[1]
    installed = re.search(r"dh_installdocs --all (.*)", (CHECKOUT / "packaging" / "debian" / "rules").read_text())[1]
    assert set(installed.split()) <= set(copied.split(","))


@pytest.mark.parametrize("unit", sorted((CHECKOUT / "systemd").glob("*.service")), ids=lambda path: path.name)
def test_no_service_is_swapped_out(unit):
    assert "MemorySwapMax=0" in unit.read_text().splitlines()
