"""The reader: keys go in, and only each block's sums and counts come out.

It is one loop that sleeps until a device, logind or an agent has something to say. Keys are counted only while an agent
listens for the person whose session is active and unlocked on the seat. Any other key is read and dropped.

There is one unfinished block for all listeners, and it is never sent. If each agent had its own, two blocks that began
one key apart would give that key away. It outlasts a pause, or a stranger could hide by pausing before each is full.
"""

import gc
import math
import pwd
import selectors
import signal
import socket
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Literal

from ppia.common.clock import SuspendDetector, boot_seconds
from ppia.errors import BadInput, PpiaError, os_reason
from ppia.rhythm.blocks import STATISTICS_VERSION, Block, BlockMaker
from ppia.service.logs import log, start_logging
from ppia.service.process import ServiceManager, forbid_core_dumps, listening
from ppia_reader import devices
from ppia_reader import messages as m
from ppia_reader.devices import Device, EchoFilter, GrabDetector, Place
from ppia_reader.logind import SLEEP, Logind, LogindError, Session, has_open_console
from ppia_reader.opening import OpeningDetector

GUARD_PREFIX = "ppia-guard-"
MAX_LISTENERS = 64
_SEND_SECONDS = 5.0
_LOGIND_RETRY_SECONDS = 2.0
_SHORTEST_LOCK_SECONDS = 2.0  # Sooner than this, `Restart` is told nothing, or asking in a loop would time each key.
_GRAB_LOOK_SECONDS = 1.0


@dataclass(eq=False)
class _Listener:
    connection: socket.socket
    received: bytearray = field(default_factory=bytearray)
    hello: m.Hello | None = None
    told: m.State | None = None
    delays_sleep: bool = False


def _account_name(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return str(uid)


def may_listen(peer: int, person: int) -> bool:
    """The socket's permissions say who may connect. This says whose typing they may then ask for."""
    if peer in (0, person):
        return True
    return _account_name(peer) in (f"{GUARD_PREFIX}{_account_name(person)}", f"{GUARD_PREFIX}{person}")


class Reader:
    def __init__(self, servers: Sequence[socket.socket], paths: Sequence[Path], seat: str) -> None:
        self._paths, self._seat = paths, seat
        self._selector = selectors.DefaultSelector()
        self._listeners: list[_Listener] = []
        self._devices: dict[Place, Device] = {}
        self._unreadable: set[Place] = set()
        self._resting: list[Device] = []
        self._has_had_a_keyboard = False
        self._grab = GrabDetector()
        self._opening = OpeningDetector(-math.inf)
        self._logind: Logind | None = None
        self._logind_fault = ""
        self._session: Session | None = None
        self._sessions: list[Session] = []  # on every seat
        self._is_rehearsal = False
        self._suspend = SuspendDetector()
        self._maker, self._echoes = BlockMaker(), EchoFilter()
        self._block_has_begun = self._across_a_pause = False
        self._timers: dict[Callable[[], None], float] = {}
        for server in servers:
            server.setblocking(False)
            self._on_readable(server, partial(self._accept, server))
        self._folders = devices.FolderChanges([path.parent for path in paths] or [devices.NODES, devices.UDEV_DATA])
        self._on_readable(self._folders, self._find_devices)
        self._follow_logind()
        # Someone who plays events into FIFOs, on a machine without logind, has no sessions to keep apart.
        self._is_rehearsal = self._logind is None and bool(paths) and all(path.is_fifo() for path in paths)
        if self._is_rehearsal:
            self._timers.clear()
            log.info("reading only FIFOs, so every agent that may listen gets what they hold")
        self._find_devices()

    def _on_readable(self, source: Any, action: Callable[[], None]) -> None:
        self._selector.register(source, selectors.EVENT_READ, action)

    def run(self, manager: ServiceManager) -> None:
        def feed_watchdog() -> None:
            manager.notify("WATCHDOG=1")
            self._timers[feed_watchdog] = boot_seconds() + manager.watchdog_seconds / 3

        if manager.watchdog_seconds:
            feed_watchdog()
        manager.notify("READY=1", "STATUS=reading")
        while True:
            ready = self._selector.select(min(self._timers.values()) - boot_seconds() if self._timers else None)
            if self._suspend.happened():
                self._break("session")
            for action in [action for action, due in self._timers.items() if due <= boot_seconds()]:
                if self._timers.pop(action, None) is not None:
                    action()
            # logind goes first, so that no key is counted under a session that has just been locked or left.
            for key, _ in sorted(ready, key=lambda each: each[0].fileobj is not self._logind):
                if self._selector.get_map().get(key.fd) is key:  # an earlier action may have closed it
                    key.data()
            for listener in list(self._listeners):
                if listener.hello and (state := self._state_for(listener.hello.uid)) != listener.told:
                    listener.told = state
                    self._send(listener, state)
            self._allow_sleep_if_forgotten()
            if self._audience() and any(device.can_be_grabbed for device in self._devices.values()):
                self._timers.setdefault(self._look_for_a_grab, boot_seconds() + _GRAB_LOOK_SECONDS)

    # Whose typing it is.

    def _look_for_a_logout(self) -> None:
        """A session that lingers after its logout may do so without any signal, so logind has to be asked."""
        if self._logind and self._session:
            self._follow_logind("a session's state")

    def _follow_logind(self, *suspected: str) -> None:
        try:
            changed = set(suspected)
            if self._logind is None:
                self._logind = Logind()
                self._on_readable(self._logind, self._follow_logind)
                self._logind.subscribe()
                changed.add(SLEEP)  # anything may have happened while we could not hear
            while changed := changed | self._logind.changes():
                self._sessions = self._logind.sessions()
                now = next((each for each in self._sessions if each.active and each.seat == self._seat), None)
                if now != self._session or SLEEP in changed or (now and now.path in changed):
                    self._break("session")
                before = self._session
                self._session = now
                if now != before:
                    self._follow_the_lock()
                if SLEEP in changed:
                    self._follow_sleep(self._logind)
                changed = set()
            self._logind_fault = ""
        except LogindError as error:
            if str(error) != self._logind_fault:
                log.warning("%s; without it no keyboard's typing is handed on", error)
            self._logind_fault = str(error)
            self._break("session")
            if self._logind:
                self._selector.unregister(self._logind)
                self._logind.close()
            self._logind = self._session = None
            self._timers[self._follow_logind] = boot_seconds() + _LOGIND_RETRY_SECONDS

    def _follow_the_lock(self) -> None:
        if self._session is None or self._session.locked:
            self._expect_an_opening()
        else:
            self._tell_the_opening(self._audience())
            self._opening = OpeningDetector(-math.inf)

    def _expect_an_opening(self) -> None:
        self._opening = OpeningDetector(boot_seconds())
        self._wake_pointers()

    def _tell_the_opening(self, listeners: list[_Listener]) -> None:
        if self._opening.locked_at > -math.inf and (by := self._opening.judge(boot_seconds())):
            for listener in listeners:
                self._send(listener, m.Opened(by))

    def _allow_sleep_if_forgotten(self) -> None:
        if self._logind and self._logind.is_going_to_sleep and not any(each.delays_sleep for each in self._listeners):
            self._logind.allow_sleep()

    def _follow_sleep(self, logind: Logind) -> None:
        """Hold a suspend back until every agent has forgotten the typing. The reader itself has done so by now."""
        for listener in [each for each in self._listeners if each.hello]:
            listener.delays_sleep = logind.is_going_to_sleep
            if listener.delays_sleep:
                self._send(listener, m.Sleep())
        if not logind.is_going_to_sleep:
            try:
                logind.delay_sleep()
            except LogindError as error:
                log.warning("%s; so the machine may sleep before the typing is forgotten", error)

    def _session_of(self, uid: int) -> m.Presence:
        if self._logind is None:
            return "active" if self._is_rehearsal else "unknown"
        if self._session is None or self._session.uid != uid:
            seats = {each.seat for each in self._sessions if each.uid == uid}
            return "away" if self._seat in seats else "elsewhere" if seats else "absent"
        return "locked" if self._session.locked else "active"

    def _state_for(self, uid: int) -> m.State:
        keyboards = sum(place.is_keyboard for place in self._devices)
        presence = self._session_of(uid)
        own = [each for each in self._sessions if each.uid == uid]
        is_at_console = any(each.active and each.is_text and not each.locked for each in own)
        past_the_lock = is_at_console and any(each.locked for each in own)
        blindness = self._blindness(presence)
        return m.State(STATISTICS_VERSION, keyboards, presence, blindness, has_open_console(own), past_the_lock)

    def _blindness(self, presence: m.Presence) -> m.Blindness | None:
        if any(place.is_keyboard for place in self._unreadable - self._devices.keys()):
            return "unreadable"
        # A Bluetooth keyboard is gone while it sleeps, and before its first key. Nobody types on it meanwhile.
        if not self._has_had_a_keyboard and presence != "absent":
            return "no-keyboard"
        return "grabbed" if self._grab.is_grabbed else None

    def _audience(self) -> list[_Listener]:
        """The agents that may hear of what is typed now."""
        return [each for each in self._listeners if each.hello and self._session_of(each.hello.uid) == "active"]

    def _break(self, cause: Literal["pause", "session"]) -> None:
        for listener in self._audience():
            self._send(listener, m.Break(cause))
        self._across_a_pause = self._block_has_begun
        self._maker.interrupt()  # It keeps the block's sums, and forgets the latest keys.
        if cause == "session":
            self._forget_keys()
            # Keys that still wait in the kernel were typed before the change: at the lock screen, perhaps.
            for device in self._devices.values():
                device.discard_waiting()

    def _forget_keys(self) -> None:
        self._maker, self._echoes = BlockMaker(), EchoFilter()
        self._block_has_begun = self._across_a_pause = False
        gc.collect()  # This also frees Python's own list of spare floats, which keep their values.

    # The devices.

    def _find_devices(self) -> None:
        self._folders.rearm()
        present = set(devices.named_places(self._paths) if self._paths else devices.seat_places(self._seat))
        for place in self._devices.keys() - present:
            self._drop(self._devices[place])
        self._unreadable &= present
        for place in present - self._devices.keys():
            self._open(place)

    def _open(self, place: Place) -> None:
        try:
            device = Device(place)
        except OSError as error:
            if place not in self._unreadable:
                log.warning("cannot read %s as an input device: %s", place.path, os_reason(error))
            self._unreadable.add(place)
            return
        self._devices[place] = device
        self._has_had_a_keyboard |= place.is_keyboard
        self._on_readable(device, partial(self._read, device))

    def _close(self, device: Device) -> None:
        if device in self._resting:
            self._resting.remove(device)
        else:
            self._selector.unregister(device)
        device.close()

    def _drop(self, device: Device) -> None:
        self._close(self._devices.pop(device.place))
        if device.place.is_keyboard:
            self._maker.interrupt()  # a key that was down will never come up
            self._echoes = EchoFilter()

    def _look_for_a_grab(self) -> None:
        if not self._audience():
            return
        was_grabbed = self._grab.is_grabbed
        self._grab.look([device for device in self._devices.values() if device.can_be_grabbed])
        if self._grab.is_grabbed and not was_grabbed:
            self._break("pause")

    def _read(self, device: Device) -> None:
        try:
            data = device.read()
        except EOFError:
            # A FIFO reads as ended for ever once its writer has left. Opened anew, it waits for the next.
            self._open(self._devices.pop(device.place).place)
            self._close(device)
            return
        except OSError:  # unplugged, or gone over a suspend. Left open, it would keep the loop spinning
            self._drop(device)
            return
        keys, active = device.parse(data)
        now = boot_seconds()
        if not device.place.is_keyboard:
            if active:
                self._opening.note_move(now)
                self._note_activity()
            # A mouse can report a thousand times a second, and once in each beat says as much.
            if active and not self._opening.needs_every_move(now):
                self._selector.unregister(device)
                self._resting.append(device)
            return
        if keys:
            self._grab.note_key()
        for key in keys:
            if key and key.down:
                self._opening.note_press(key.code, now)
        if not (audience := self._audience()):
            return
        self._maker.restore_space(all(each.hello and each.hello.restores_space for each in audience))
        for key in keys:
            if key is None:
                self._maker.interrupt()
            elif self._echoes.is_new(device.place, key):
                self._block_has_begun |= key.down
                for made in (self._maker.press if key.down else self._maker.release)(key.code, key.microseconds):
                    maker = self._maker
                    self._look_for_a_logout()
                    if self._maker is not maker:  # The session has changed, so these keys may be anybody's.
                        return
                    message = m.Sums(*made, self._across_a_pause) if isinstance(made, Block) else m.Unjudged(made.cause)
                    self._across_a_pause &= isinstance(message, m.Unjudged)
                    for listener in audience:
                        self._send(listener, message)
        if active:
            self._note_activity()

    def _note_activity(self) -> None:
        now = boot_seconds()
        pause = min((each.hello.pause for each in self._audience() if each.hello), default=60.0)
        beat = m.activity_interval(pause)
        next_beat = (now // beat + 1) * beat
        # A report may be waiting for a slower beat, from before an agent with a shorter pause came.
        self._timers[self._report_activity] = min(next_beat, self._timers.get(self._report_activity, next_beat))
        self._timers[self._end_of_pause] = now + pause

    def _report_activity(self) -> None:
        self._look_for_a_logout()
        for listener in self._audience():
            self._send(listener, m.Activity())
        self._wake_pointers()

    def _wake_pointers(self) -> None:
        while self._resting:
            device = self._resting.pop()
            device.discard_waiting()
            self._on_readable(device, partial(self._read, device))

    def _end_of_pause(self) -> None:
        self._break("pause")

    # The agents.

    def _accept(self, server: socket.socket) -> None:
        with suppress(BlockingIOError, ConnectionError):
            connection = server.accept()[0]
            if len(self._listeners) >= MAX_LISTENERS:
                connection.close()
                return
            connection.settimeout(_SEND_SECONDS)
            self._listeners.append(_Listener(connection))
            self._on_readable(connection, partial(self._hear, self._listeners[-1]))

    def _hear(self, listener: _Listener) -> None:
        try:
            if not (data := listener.connection.recv(4096)):
                raise ConnectionResetError
            listener.received += data
            while message := m.take_request(listener.received):
                self._obey(listener, message)
        except PpiaError as error:
            self._send(listener, m.Refusal(str(error)))
            self._hang_up(listener)
        except OSError:
            self._hang_up(listener)

    def _obey(self, listener: _Listener, message: m.Request) -> None:
        peer = listener.connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)[4:8]  # after the pid
        if isinstance(message, m.Forgotten):
            listener.delays_sleep = False
        elif isinstance(message, m.Restart):
            if listener in self._audience():  # A locker that logind knows nothing of may have begun or ended.
                if boot_seconds() - self._opening.locked_at >= _SHORTEST_LOCK_SECONDS:
                    self._tell_the_opening([listener])
                self._expect_an_opening()
            self._send(listener, m.Break("restart"))
        elif message.version != m.VERSION:
            raise BadInput("it is of another release than this agent; restart both")
        elif not self._is_rehearsal and not may_listen(int.from_bytes(peer, sys.byteorder), message.uid):
            raise BadInput(f"this agent's account is neither that person's nor {GUARD_PREFIX}{message.uid}")
        else:
            listener.hello = message
        if listener in self._audience():
            self._forget_keys()

    def _send(self, listener: _Listener, message: m.FromReader) -> None:
        try:
            listener.connection.sendall(m.frame(message), socket.MSG_NOSIGNAL)
        except OSError:  # it has left, or stopped reading. When it comes back, it starts with an empty window
            self._hang_up(listener)

    def _hang_up(self, listener: _Listener) -> None:
        if listener in self._listeners:
            self._listeners.remove(listener)
            self._selector.unregister(listener.connection)
            listener.connection.close()


def run_reader(paths: Sequence[Path], socket_path: Path, seat: str) -> None:
    start_logging(verbose=False)
    forbid_core_dumps()  # a core file would hold the latest keys
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # there is nothing to reload
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))
    for path in paths:
        devices.check_device(path)
    manager = ServiceManager()
    with listening(socket_path, 0o660, manager, "reader") as servers:
        Reader(servers, [path.absolute() for path in paths], seat).run(manager)
