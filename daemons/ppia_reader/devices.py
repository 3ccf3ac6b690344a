"""Finding the seat's input devices as they come and go, and reading their events.

A device is opened in one of two roles, or once in each. A keyboard's key events are parsed. Of a pointer's, all that
matters is whether a hand made them.
"""

import ctypes
import fcntl
import os
import stat
import struct
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ppia.errors import BadInput, Unavailable

NODES = Path("/dev/input")
UDEV_DATA = Path("/run/udev/data")

# From linux/input.h. An event is seconds, microseconds, a type, a code and a value.
EVENT = struct.Struct("llHHi")
EV_SYN, EV_KEY, EV_REL, EV_ABS = range(4)
SYN_REPORT, SYN_DROPPED = 0, 3
RELEASE, PRESS, REPEAT = range(3)
_EVENTS_AT_ONCE = 256
_FIRST_BUTTON = 0x100
_Y_AXIS = 1  # The codes up to this are the two axes, for motion and for positions alike.
_HAND_COUNTS = 30  # A hand moves a pointer this far in one direction within a second. A mouse that twitches does not.
_POSITIONS_PER_COUNT = 10  # A pointer that sends its position, as a virtual machine's does, has a finer scale.
_EVIOCSCLOCKID, _EVIOCSMASK = 0x400445A0, 0x40104593
_EVIOCGKEY = 0x80204518  # for 32 bytes: a bit for each code below the first button
# From linux/inotify.h: a file's attributes changed, or it was moved in, created or deleted.
_FOLDER_CHANGES = 0x004 | 0x080 | 0x100 | 0x200
_POINTER_KINDS = ("MOUSE", "POINTINGSTICK", "TABLET", "TOUCHPAD", "TOUCHSCREEN", "TRACKBALL")


class Place(NamedTuple):
    """A device to open. The inode tells a re-plugged device from the one that had its path before."""

    path: Path
    inode: int
    is_keyboard: bool
    keys_only: bool = False  # the same device is also open as a pointer, so its motion need not wake the reader


class KeyEvent(NamedTuple):
    code: int
    down: bool
    microseconds: int


def named_places(paths: Sequence[Path]) -> Iterator[Place]:
    for path in paths:
        with suppress(OSError):  # unplugged for now
            yield Place(path, path.stat().st_ino, is_keyboard=True)


def seat_places(seat: str, nodes: Path = NODES, udev_data: Path = UDEV_DATA) -> Iterator[Place]:
    """The keyboards and pointers that udev has put on this seat. Until udev has seen a device, it is on none."""
    for path in sorted(nodes.glob("event*")):
        try:
            node = path.stat()
            record = (udev_data / f"c{os.major(node.st_rdev)}:{os.minor(node.st_rdev)}").read_text(errors="replace")
        except OSError:
            continue
        facts = dict(line[2:].partition("=")[::2] for line in record.splitlines() if line.startswith("E:"))
        if (facts.get("ID_SEAT") or "seat0") != seat:
            continue
        points = any(facts.get(f"ID_INPUT_{kind}") == "1" for kind in _POINTER_KINDS)
        if facts.get("ID_INPUT_KEYBOARD") == "1":
            yield Place(path, node.st_ino, is_keyboard=True, keys_only=points)
        if points:
            yield Place(path, node.st_ino, is_keyboard=False)


class FolderChanges:
    """Becomes readable when a file comes or goes in a folder. The standard library has no inotify."""

    def __init__(self, folders: Sequence[Path]) -> None:
        self._folders = folders
        self._libc = ctypes.CDLL(None, use_errno=True)
        self._descriptor: int = self._libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
        if self._descriptor < 0:
            raise Unavailable(f"cannot follow devices as they come and go: {os.strerror(ctypes.get_errno())}")

    def fileno(self) -> int:
        return self._descriptor

    def rearm(self) -> None:
        with suppress(BlockingIOError):
            os.read(self._descriptor, 2**16)
        for folder in self._folders:
            # A folder such as /dev/input/by-id vanishes with its last device. Its parent then tells of its return.
            for nearest in (folder, *folder.parents):
                if self._libc.inotify_add_watch(self._descriptor, bytes(nearest), _FOLDER_CHANGES) >= 0:
                    break


def check_device(path: Path) -> None:
    if path.exists() and not (path.is_fifo() or path.is_char_device()):
        raise BadInput(f"{path} is neither an input device nor a FIFO; name one such as /dev/input/event3")


class Device:
    def __init__(self, place: Place) -> None:
        self.place = place
        self._descriptor = os.open(place.path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
        self._is_fifo = stat.S_ISFIFO(os.fstat(self._descriptor).st_mode)
        self._partial = b""
        self._events_were_lost = False
        self._second = 0
        self._travel = [0.0, 0.0]  # along each axis, within that second
        self._position: dict[int, int] = {}
        self.can_be_grabbed = place.is_keyboard and not self._is_fifo
        if self._is_fifo:
            return
        try:
            # On this clock, setting the time does not stretch a key.
            fcntl.ioctl(self._descriptor, _EVIOCSCLOCKID, struct.pack("i", time.CLOCK_MONOTONIC))
            if place.keys_only:
                types = ctypes.c_ulong(1 << EV_KEY)
                mask = struct.pack("IIQ", EV_SYN, ctypes.sizeof(types), ctypes.addressof(types))
                fcntl.ioctl(self._descriptor, _EVIOCSMASK, mask)
        except OSError:
            self.close()
            raise

    def fileno(self) -> int:
        return self._descriptor

    def close(self) -> None:
        os.close(self._descriptor)

    def read(self) -> bytes:
        """The whole events that wait. Raises EOFError when a FIFO's writer has left, and OSError once unplugged."""
        try:
            data = os.read(self._descriptor, _EVENTS_AT_ONCE * EVENT.size)
        except BlockingIOError:
            return b""
        if not data:
            raise EOFError
        data = self._partial + data
        whole = len(data) - len(data) % EVENT.size
        self._partial = data[whole:]
        return data[:whole]

    def discard_waiting(self) -> None:
        with suppress(EOFError, OSError):  # the next ordinary read meets the same end
            for _ in range(256):  # a FIFO's writer may never pause
                if not self.read():
                    break

    def keys_down(self) -> bytes:
        """The kernel tells this even while another program has grabbed the device. It drops the keys that wait."""
        try:
            return fcntl.ioctl(self._descriptor, _EVIOCGKEY, bytes(_FIRST_BUTTON // 8))
        except OSError:  # unplugged, as the next read will find
            return b""

    def _is_moved_by_hand(self, axis: int, counts: float, second: int) -> bool:
        if second != self._second:
            self._second = second
            self._travel = [0.0, 0.0]
        self._travel[axis] += counts
        return abs(self._travel[axis]) >= _HAND_COUNTS

    def parse(self, data: bytes) -> tuple[list[KeyEvent | None], bool]:
        """The presses and releases, with None where the kernel lost some, and whether anybody did anything."""
        keys: list[KeyEvent | None] = []
        active = False
        for seconds, microseconds, kind, code, value in EVENT.iter_unpack(data):
            if (kind, code) == (EV_SYN, SYN_DROPPED):
                self._events_were_lost = True
                keys.append(None)
            elif self._events_were_lost:
                # The kernel asks that everything up to and including the next report be ignored.
                self._events_were_lost = (kind, code) != (EV_SYN, SYN_REPORT)
            elif kind == EV_REL and code <= _Y_AXIS:
                active |= self._is_moved_by_hand(code, value, seconds)
            elif kind == EV_ABS and code <= _Y_AXIS:
                step = value - self._position.get(code, value)
                self._position[code] = value
                active |= self._is_moved_by_hand(code, step / _POSITIONS_PER_COUNT, seconds)
            elif kind == EV_REL:  # a wheel. A touchpad or a pen also presses a button when it is touched
                active = True
            elif kind == EV_KEY and value != REPEAT:  # a book lying on a key is nobody at the desk
                active = True
                if code < _FIRST_BUTTON:
                    keys.append(KeyEvent(code, value == PRESS, seconds * 10**6 + microseconds))
        return keys, active


class GrabDetector:
    """Notices typing that a program, such as QEMU, keeps to itself: keys go down and up, and no keyboard sends any.

    A remapper grabs a keyboard too, but sends its keys on through another. Trying a grab of our own would not tell the
    two apart, and could take a key from the desktop.
    """

    _UNHEARD_CHANGES = 6  # A remapper's layer key makes a few, as it sends nothing by itself.

    def __init__(self) -> None:
        self._heard = False
        self._down: list[bytes] | None = None
        self._changes = 0

    @property
    def is_grabbed(self) -> bool:
        return self._changes >= self._UNHEARD_CHANGES

    def note_key(self) -> None:
        self._heard = True
        self._down = None
        self._changes = 0

    def look(self, keyboards: Sequence[Device]) -> None:
        """Call this now and then. While keys come it leaves the devices alone, as asking them could lose one."""
        if self._heard or self.is_grabbed:
            self._heard = False
            self._down = None
            return
        down = [keys for keyboard in keyboards if any(keys := keyboard.keys_down())]
        if self._down is not None and down != self._down:
            self._changes += 1
        self._down = down


class EchoFilter:
    """Counts each keystroke once, when a remapper sends a keyboard's keys again without taking the keyboard over.

    An event is an echo if it just repeats the last one, which another device sent, or if it is older than that and as
    old as one that was counted. Age alone would not do: one key with a time in the future would mute all the others.
    """

    _ECHO_MICROSECONDS = 30_000

    def __init__(self) -> None:
        self._last: tuple[Place, KeyEvent] | None = None
        self._counted: deque[tuple[Place, int]] = deque(maxlen=2 * _EVENTS_AT_ONCE)

    def is_new(self, place: Place, event: KeyEvent) -> bool:
        time, near = event.microseconds, self._ECHO_MICROSECONDS
        if self._last and place != self._last[0]:
            last = self._last[1]
            late = time <= last.microseconds + (near if event[:2] == last[:2] else 0)
            if late and any(other != place and abs(time - at) <= near for other, at in self._counted):
                return False
        self._last = place, event
        self._counted.append((place, time))
        return True
