"""The real polkit, with ppia's policy and a real password, on a bus and accounts that only a scratch root has."""

from tests.support.scratch_root import run_in_a_scratch_root, use_the_code_in
from tests.support.services import CHECKOUT, program

SCRIPT = """
trap - EXIT
mkdir -p /dev/pts /run/dbus
mount -t devpts -o newinstance,ptmxmode=666 devpts /dev/pts
ln -s pts/ptmx /dev/ptmx
mknod -m 666 /dev/tty c 5 0
useradd ana
echo ana:invented | chpasswd
systemd-sysusers "$PWD/systemd/ppia-agent.sysusers"
useradd --system --groups ppia-keyboard ppia-guard-ana
ask() { "$PYTHON" -m tests.agent.polkit_trial "$@"; }
ask learn invented
dbus-daemon --system --nopidfile
"$PYTHON" -m ppia_agent polkit
/usr/lib/polkit-1/polkitd --no-debug &
until pkaction --action-id org.ppia.learn >/dev/null 2>&1; do sleep 0.1; done
ask learn invented
ask pause wrong
ask pause invented
"""


def test_only_the_right_password_is_enough_and_it_is_asked_for_each_time(tmp_path):
    program("pkttyagent")
    shown = run_in_a_scratch_root(tmp_path, use_the_code_in(CHECKOUT) + SCRIPT).splitlines()
    assert [line.split()[0] for line in shown] == ["polkit", "granted", "password", "granted"], shown
