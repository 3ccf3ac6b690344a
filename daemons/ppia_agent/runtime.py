"""The one owner of the watch's machine. It gives the machine a clock, and outlasts any change of the config.

Every other part of the agent calls `send`, or reads a `snapshot`. `watch/service.py` carries the actions out.
"""

import math

import trio

from ppia.common.clock import SuspendDetector, boot_seconds
from ppia.common.tasks import Condition
from ppia.watch.actions import WatchAction
from ppia.watch.events import Suspended, Tick, WatchEvent
from ppia.watch.machine import Watch
from ppia.watch.settings import Settings
from ppia.watch.snapshot import Snapshot

# trio's clock stops while the machine is suspended, and a pause goes on. So its end is looked for this often.
_LONGEST_SLEEP_IN_A_PAUSE = 30.0


class WatchRuntime:
    def __init__(self) -> None:
        self.changed = Condition()  # after each event, and after any other change that the status shows
        self._watch = Watch(Settings())
        self._suspend = SuspendDetector()
        self._emit, self.actions = trio.open_memory_channel[WatchAction](math.inf)

    def send(self, event: WatchEvent) -> None:
        """Hand the machine an event. This is a plain call, so that a lock voids the evidence before anything awaits."""
        self._handle(event)
        self.changed.notify_all()

    def snapshot(self) -> Snapshot:
        """How the watch stands now."""
        self._handle(Tick())
        return self._watch.snapshot()

    def _handle(self, event: WatchEvent) -> None:
        if self._suspend.happened():  # The reader reports a suspend too, unless it hangs.
            self.send(Suspended())
        for action in self._watch.handle(event, boot_seconds()):
            self._emit.send_nowait(action)
            self.changed.notify_all()

    async def run(self) -> None:
        """Wake the machine at each of its deadlines."""
        while True:
            seconds = max(0.0, self._watch.deadline() - boot_seconds())
            if self._watch.snapshot().pause_left:
                seconds = min(seconds, _LONGEST_SLEEP_IN_A_PAUSE)
            with trio.move_on_after(seconds) as timeout:
                await self.changed.wait()
            if timeout.cancelled_caught:
                self.send(Tick())
