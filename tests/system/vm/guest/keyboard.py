"""A keyboard in the guest's kernel, made with uinput. It is plugged in for as long as this program runs.

Whenever /run/trial/events appears, its events are played in real time, and it is deleted. Deleting it sooner stops the
typing. /run/trial/pressed counts the keys so far. Each event carries the time at which it was due, so the timings that
readers see are exact even if this program is scheduled late.
"""

import fcntl
import json
import os
import struct
import time
from pathlib import Path

EVENTS, PRESSED = Path("/run/trial/events"), Path("/run/trial/pressed")
# From linux/uinput.h and linux/input.h.
UI_DEV_CREATE, UI_DEV_SETUP, UI_SET_EVBIT, UI_SET_KEYBIT = 0x5501, 0x405C5503, 0x40045564, 0x40045565
EV_SYN, EV_KEY, BUS_USB = 0, 1, 3
# The kernel ignores a time that is more than ten seconds old.
MOST_LATE_MICROSECONDS = 8_000_000


def now():
    return time.monotonic_ns() // 1000


def plug_in():
    device = os.open("/dev/uinput", os.O_WRONLY)
    fcntl.ioctl(device, UI_SET_EVBIT, EV_KEY)
    for code in range(1, 128):
        fcntl.ioctl(device, UI_SET_KEYBIT, code)
    fcntl.ioctl(device, UI_DEV_SETUP, struct.pack("4H80sI", BUS_USB, 1, 1, 1, b"trial keyboard", 0))
    fcntl.ioctl(device, UI_DEV_CREATE)
    return device


def send(device, code, down, microseconds):
    events = (EV_KEY, code, down), (EV_SYN, 0, 0)
    os.write(device, b"".join(struct.pack("llHHi", *divmod(microseconds, 10**6), *event) for event in events))


def play(device, events):
    origin, held, pressed = now() - events[0][2], set(), 0
    for code, down, microseconds in events:
        time.sleep(max(0, origin + microseconds - now()) / 1e6)
        if not EVENTS.exists():
            break
        if now() - (origin + microseconds) > MOST_LATE_MICROSECONDS:
            origin = now() - microseconds
        send(device, code, down, origin + microseconds)
        (held.add if down else held.discard)(code)
        pressed += down
        PRESSED.with_suffix(".new").write_text(str(pressed))
        PRESSED.with_suffix(".new").replace(PRESSED)
    else:
        EVENTS.unlink(missing_ok=True)
    for code in held:
        send(device, code, False, now())


if __name__ == "__main__":
    keyboard = plug_in()
    while True:
        if EVENTS.exists():
            play(keyboard, json.loads(EVENTS.read_text()))
        time.sleep(0.2)
