"""The one owner of the watch's machine. It gives the machine a clock, and outlasts any change of the config.

Every other part of the agent calls `send`, or reads a `snapshot`. `watch/service.py` carries the actions out.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import trio

from ppia.common.clock import SuspendDetector, boot_seconds
from ppia.common.tasks import Condition
from ppia.watch.actions import ProposeProfile, Question, WatchAction
from ppia.watch.events import ProposalFinished, Replied, Suspended, Tick, WatchEvent
from ppia.watch.machine import Watch
from ppia.watch.settings import Settings
from ppia.watch.snapshot import Snapshot

# trio's clock stops while the machine is suspended, and a pause goes on. So its end is looked for this often.
_LONGEST_SLEEP_IN_A_PAUSE = 30.0
# How long a session with the carrier may go on after a lock. By default, logind delays a suspend by five.
_FINISHING_SECONDS = 2.5


class WatchRuntime:
    def __init__(self) -> None:
        self.changed = Condition()  # after each event, and after any other change that the status shows
        self._watch = Watch(Settings())
        self._suspend = SuspendDetector()
        self._emit, self.actions = trio.open_memory_channel[WatchAction](math.inf)
        self._unanswered = 0  # actions that may carry typing, from when they are emitted
        self._holders: dict[trio.CancelScope, float] = {}  # tasks that hold typing, and the seconds that each may go on
        self._forgettings_finished = 0

    def send(self, event: WatchEvent) -> None:
        """Hand the machine an event. This is a plain call, so that a lock voids the evidence before anything awaits."""
        if isinstance(event, Replied | ProposalFinished):
            self._unanswered -= 1
        self._handle(event)
        self.changed.notify_all()

    def snapshot(self) -> Snapshot:
        """How the watch stands now."""
        self._handle(Tick())
        return self._watch.snapshot()

    def _handle(self, event: WatchEvent) -> None:
        if self._suspend.happened():  # The reader reports a suspend too, unless it hangs.
            self.send(Suspended())
        forgettings = self._watch.forgettings
        for action in self._watch.handle(event, boot_seconds()):
            if isinstance(action, Question | ProposeProfile):
                self._unanswered += 1
            self._emit.send_nowait(action)
            self.changed.notify_all()
        if self._watch.forgettings != forgettings:
            for scope, seconds in self._holders.items():
                scope.deadline = min(scope.deadline, trio.current_time() + seconds)
                if not seconds:  # A deadline would take effect only at the scheduler's next turn.
                    scope.cancel()

    # Forgetting.

    @contextmanager
    def until_a_lock(self, finishing_seconds: float = 0.0) -> Iterator[trio.CancelScope]:
        """For a task that holds typing. It is cancelled this long after the watch next forgets."""
        scope = trio.CancelScope()
        self._holders[scope] = finishing_seconds
        try:
            with scope:
                yield scope
        finally:
            del self._holders[scope]
            self.changed.notify_all()

    @contextmanager
    def sending_typing(self) -> Iterator[trio.CancelScope]:
        """For a session with the carrier. It gets a moment to end, also if the lock came just before it began."""
        with self.until_a_lock(_FINISHING_SECONDS) as scope:
            if not self.has_forgotten and self._watch.snapshot().is_forgotten:
                scope.deadline = trio.current_time() + _FINISHING_SECONDS
            yield scope

    @property
    def is_letting_go(self) -> bool:
        """Whether a task may still hold typing from before the watch last forgot."""
        return self._unanswered > 0 or any(scope.deadline < math.inf for scope in self._holders)

    @property
    def forgettings(self) -> int:
        return self._watch.forgettings

    @property
    def has_forgotten(self) -> bool:
        """Whether all that the watch forgot is gone from the agent's processes."""
        return self._forgettings_finished == self._watch.forgettings

    def finish_forgetting(self, forgettings: int) -> None:
        self._forgettings_finished = forgettings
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
