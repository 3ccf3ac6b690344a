"""A Debian machine under qemu, with no network card. Commands go through the guest agent, and files through a disk."""

import base64
import fcntl
import hashlib
import json
import os
import secrets
import socket
import subprocess
import tarfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

BUILD_IMAGE = Path(__file__).with_name("build-image.sh")
CACHE = Path(os.environ.get("PPIA_VM_CACHE") or Path.home() / ".cache" / "ppia-vm")
PARCEL_BYTES = 2**30
# An emulator on a busy host needs more patience than systemd has by default.
KERNEL_OPTIONS = (
    "root=/dev/vda rw console=ttyS0 quiet mitigations=off "
    "systemd.default_device_timeout_sec=600 systemd.default_timeout_start_sec=600"
)
# Only the first of these two clocks runs on during a suspend.
SECONDS_ASLEEP = "python3 -c 'import time; print(time.clock_gettime(time.CLOCK_BOOTTIME) - time.monotonic())'"


def wait_until(condition, what, seconds=300, every=1.0):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} seconds in vain for {what}"
        time.sleep(every)
    return result


@contextmanager
def building(folder):
    """Two stories run side by side, and may need the same thing built."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def base_image(desktop):
    """The folder of that desktop's base image, which is built once for each version of its scripts."""
    scripts = BUILD_IMAGE.read_bytes() + BUILD_IMAGE.with_name("prepare.sh").read_bytes()
    folder = CACHE / f"{desktop}-{hashlib.sha256(scripts).hexdigest()[:12]}"
    with building(folder):
        if not (folder / "base.img").exists():
            subprocess.run([BUILD_IMAGE, folder, desktop], check=True)
    return folder


def accelerator(image):
    """/dev/kvm can exist and still not run a kernel, as in some nested machines, so the kernel is tried on it."""
    emulator = ["-accel", "tcg", "-cpu", "Nehalem"]
    if os.environ.get("PPIA_VM_NO_KVM"):
        return emulator
    boot = ["-kernel", image / "vmlinuz", "-append", "console=ttyS0 panic=-1", "-no-reboot", "-nographic"]
    with suppress(subprocess.TimeoutExpired):
        command = ["qemu-system-x86_64", "-accel", "kvm", "-cpu", "host", "-nic", "none", "-m", "512", *boot]
        if b"Kernel panic" in subprocess.run(command, input=b"", capture_output=True, timeout=10).stdout:
            return ["-accel", "kvm", "-cpu", "host"]
    return emulator


class Machine:
    def __init__(self, folder):
        self.folder = folder

    def is_running(self):
        try:
            return bool(self.monitor("query-status"))
        except (OSError, ValueError):
            return False

    def start(self, desktop):
        """Boots a fresh copy of that desktop's base image."""
        image, folder = base_image(desktop), self.folder
        folder.mkdir(parents=True, exist_ok=True)
        overlay = ["-f", "qcow2", "-F", "raw", "-b", image / "base.img", folder / "disk.qcow2"]
        subprocess.run(["qemu-img", "create", "-q", *overlay], check=True)
        with (folder / "parcel").open("wb") as parcel:
            parcel.truncate(PARCEL_BYTES)
        options = [
            *accelerator(image),
            # With a second processor, the emulator's wake from suspend often crashes the machine.
            *("-smp", "1"),
            *("-m", "3072", "-nic", "none", "-display", "none", "-vga", "none"),
            *("-device", "VGA,xres=800,yres=600"),
            *("-kernel", image / "vmlinuz", "-initrd", image / "initrd.img"),
            *("-append", KERNEL_OPTIONS),
            *("-drive", f"file={folder}/disk.qcow2,if=virtio,cache=unsafe"),
            *("-drive", f"file={folder}/parcel,if=virtio,format=raw,readonly=on"),
            *("-serial", f"file:{folder}/console.log", "-qmp", f"unix:{folder}/monitor,server=on,wait=off"),
            *("-chardev", f"socket,id=agent,path={folder}/agent,server=on,wait=off", "-device", "virtio-serial"),
            *("-device", "virtserialport,chardev=agent,name=org.qemu.guest_agent.0", "-device", "virtio-rng-pci"),
        ]
        with (folder / "qemu.log").open("w") as log:
            subprocess.Popen(["qemu-system-x86_64", *options], stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        wait_until(self.is_running, f"qemu to start; see {folder}/qemu.log", 60)
        self.wait_for_agent()

    def stop(self):
        with suppress(OSError, ValueError):  # qemu may leave before it answers
            self.monitor("quit")

    @contextmanager
    def _connection(self, name, seconds):
        """Yields a function that sends one command, if it is given one, and returns the next answer."""
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(seconds)
            connection.connect(str(self.folder / name))
            with connection.makefile("rb") as lines:

                def ask(command=None, arguments=None):
                    if command:
                        connection.sendall(json.dumps({"execute": command, "arguments": arguments or {}}).encode())
                    while not (answer := json.loads(lines.readline())).keys() & {"return", "error"}:
                        pass  # a greeting or an event
                    assert "error" not in answer, answer
                    return answer["return"]

                yield ask

    def monitor(self, command, **arguments):
        with self._connection("monitor", 60) as ask:
            ask("qmp_capabilities")
            return ask(command, arguments)

    @contextmanager
    def _agent(self, seconds=120):
        with self._connection("agent", seconds) as ask:
            # Answers to an earlier connection may still be on their way.
            mark = secrets.randbelow(2**31)
            answer = ask("guest-sync", {"id": mark})
            while answer != mark:
                answer = ask()
            yield ask

    def wait_for_agent(self):
        def answers():
            with suppress(TimeoutError), self._agent(5):
                return True

        wait_until(answers, "the guest agent", 600)

    def attempt(self, script, stdin=b"", seconds=900):
        """Runs a bash script as root, outside any session. Returns its exit status, and all that it printed."""
        shell = ["-c", f"exec 2>&1; export PATH=/usr/local/bin:/usr/sbin:/usr/bin; set -euo pipefail\n{script}"]
        job = {"path": "/bin/bash", "arg": shell, "capture-output": True}
        if stdin:
            job["input-data"] = base64.b64encode(stdin).decode()
        with self._agent() as ask:
            pid = ask("guest-exec", job)

            def ended():
                return (status := ask("guest-exec-status", pid))["exited"] and status

            status = wait_until(ended, script, seconds, every=0.2)
        return status.get("exitcode", -1), base64.b64decode(status.get("out-data", "")).decode(errors="replace").strip()

    def run(self, script, stdin=b""):
        status, output = self.attempt(script, stdin)
        assert status == 0, f"{script}\nended with {status}:\n{output}"
        return output

    def succeeds(self, script):
        return self.attempt(script)[0] == 0

    def deliver(self, files, folder):
        """Copies files and folders, given by their new names, into a folder of the guest."""
        with (self.folder / "parcel").open("r+b") as disk, tarfile.open(fileobj=disk, mode="w") as parcel:
            for name, path in files.items():
                parcel.add(path, name)
        self.run(f"mkdir -p {folder}; blockdev --flushbufs /dev/vdb; tar -x --no-same-owner -f /dev/vdb -C {folder}")

    def is_active(self, unit):
        return self.succeeds(f"systemctl is-active --quiet {unit}")

    def main_process(self, unit):
        return int(self.run(f"systemctl show --property=MainPID --value {unit}"))

    def reboot(self):
        boot = self.run("cat /proc/sys/kernel/random/boot_id")
        self.run("systemd-run --on-active=2 --timer-property=AccuracySec=1s systemctl reboot")

        def has_booted():
            time.sleep(10)
            self.wait_for_agent()
            with suppress(TimeoutError):
                return self.attempt("cat /proc/sys/kernel/random/boot_id")[1] not in (boot, "")

        wait_until(has_booted, "a new boot", 600)

    def suspend_and_wake(self):
        before = float(self.run(SECONDS_ASLEEP))
        self.run("systemd-run --on-active=2 --timer-property=AccuracySec=1s systemctl suspend")
        wait_until(lambda: self.monitor("query-status")["status"] == "suspended", "the machine to sleep")
        time.sleep(10)
        self.monitor("system_wakeup")
        self.wait_for_agent()
        assert float(self.run(SECONDS_ASLEEP)) - before > 5, "the guest's clocks show no suspend"

    def screenshot(self, name):
        self.monitor("screendump", filename=str(self.folder / f"{name}.png"), format="png")
