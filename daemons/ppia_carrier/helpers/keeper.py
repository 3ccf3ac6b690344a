"""The first process's side: start helpers when they are needed, share connections out, and keep the books for them.

A helper serves by one config. After a reload it gets no more connections, finishes those that it has, and ends.
"""

import logging
import pickle
import subprocess
import sys
from contextlib import AsyncExitStack, ExitStack, suppress
from dataclasses import dataclass

import trio

from ppia.common.tasks import open_nursery
from ppia.errors import Unavailable, os_reason
from ppia.service.logs import log
from ppia_carrier.books import Ended, Judged
from ppia_carrier.carrier import Carrier
from ppia_carrier.config import Config
from ppia_carrier.connections import serve_device
from ppia_carrier.helpers.line import PULSE_SECONDS, Admit, Brief, Line, Pulse, Ruling

# One more helper starts when more sessions than this are open for each process. Fewer leave an event loop mostly idle.
_SESSIONS_FOR_EACH = 4
_UNUSED_SECONDS = 300
_START_SECONDS = 60
_LATE_SECONDS = 3 * PULSE_SECONDS  # A helper that is silent for this long gets no connections,
_STUCK_SECONDS = 15 * PULSE_SECONDS  # and after this long it is killed, as it may hold a lock in the store.
_REST_AFTER_A_FAILURE_SECONDS = 5
_NEVER = -float("inf")


@dataclass(eq=False)
class _Helper:
    line: Line
    config: Config
    used_at: float
    heard_at: float = _NEVER
    load: int = 0  # its connections that are in a session, or on their way to one
    retired: bool = False

    def retire(self) -> None:
        self.retired = True
        self.line.say_no_more()


class Helpers:
    def __init__(self, carrier: Carrier, most: int) -> None:
        self._carrier, self._most = carrier, most
        self._running: list[_Helper] = []
        self._resting_until = _NEVER

    def _least_busy(self) -> _Helper | None:
        """None stands for this process. It wins a tie, because its workers answer a lone session the soonest."""
        carrier, lately = self._carrier, trio.current_time() - _LATE_SECONDS
        own_load = len(carrier.lobby) + carrier.admission.sessions - sum(each.load for each in self._running)
        fit = (each for each in self._in_service() if each.heard_at > lately and each.load < own_load)
        return min(fit, key=lambda each: each.load, default=None)

    def _in_service(self) -> list[_Helper]:
        return [each for each in self._running if not each.retired and each.config is self._carrier.config]

    async def serve(self, tcp: trio.SocketStream) -> None:
        """One connection from a device. This lasts as long as the connection, whichever process has it."""
        helper = self._least_busy()
        if helper and (line := _hand_over(helper, tcp)):
            with line:
                tcp.socket.close()
                await self._keep_books(helper, line)
        else:
            await serve_device(self._carrier, self._carrier, tcp)

    async def _keep_books(self, helper: _Helper, line: Line) -> None:
        carrier, busy = self._carrier, False

        def set_busy(now: bool) -> None:
            nonlocal busy
            helper.load, helper.used_at, busy = helper.load + now - busy, trio.current_time(), now

        set_busy(True)
        try:
            with carrier.lobby.place(carrier.config.limits):
                note = await line.receive()
            async with AsyncExitStack() as session:
                while note:
                    if isinstance(note, Admit):
                        set_busy(True)
                        line.send(await self._rule(session, note))
                    elif isinstance(note, Judged | Ended):
                        carrier.record(note)
                    if isinstance(note, Ended):
                        set_busy(False)
                        await session.aclose()
                    note = await line.receive()
            if busy:
                carrier.record(Ended("worker-died"))
        except Unavailable as error:  # It has lost its place in the lobby.
            carrier.record(Ended(error.code))
        finally:
            set_busy(False)

    async def _rule(self, session: AsyncExitStack, request: Admit) -> Ruling:
        try:
            await session.enter_async_context(self._carrier.admitted(request.peer, request.cpu_seconds))
        except Unavailable as refusal:
            return Ruling(str(refusal))
        return Ruling(None)

    async def run(self) -> None:
        async with open_nursery() as nursery:
            while self._most:
                await self._carrier.busier.wait()
                serving = len(self._in_service())
                wanted = serving < self._most and self._carrier.admission.sessions > _SESSIONS_FOR_EACH * (serving + 1)
                if wanted and trio.current_time() >= self._resting_until:
                    await nursery.start(self._keep_one)

    def drain(self) -> None:
        self._most = 0
        for helper in self._running:
            helper.retire()

    async def _keep_one(self, task_status: trio.TaskStatus[None]) -> None:
        task_status.started()
        try:
            failure = await self._run_one()
        except OSError as error:
            failure = os_reason(error)
        if failure:
            log.error("a helper failed: %s; the other processes go on serving", failure)
            self._resting_until = trio.current_time() + _REST_AFTER_A_FAILURE_SECONDS

    async def _run_one(self) -> str | None:
        """Returns what went wrong, if anything did."""
        carrier, verbose = self._carrier, log.isEnabledFor(logging.DEBUG)
        brief = Brief(carrier.config, carrier.policy, carrier.offered.id, carrier.keys.check_value, verbose)
        line, theirs = Line.open()
        self._running.append(helper := _Helper(line, brief.config, trio.current_time()))
        try:
            with line:
                with theirs, trio.CancelScope(shield=True):
                    command = [sys.executable, "-P", "-m", "ppia_carrier.helpers", str(theirs.fileno())]
                    process = await trio.lowlevel.open_process(
                        command, stdin=subprocess.PIPE, pass_fds=[theirs.fileno()]
                    )
                try:
                    return await self._follow(helper, process, brief)
                finally:
                    process.kill()
                    carrier.metrics.forget_helper(process.pid)
                    with trio.CancelScope(shield=True):
                        await process.wait()
        finally:
            self._running.remove(helper)

    async def _follow(self, helper: _Helper, process: trio.Process, brief: Brief) -> str | None:
        metrics = self._carrier.metrics
        assert process.stdin
        with trio.move_on_after(_START_SECONDS) as patience:
            async with process.stdin:
                with suppress(trio.BrokenResourceError):
                    await process.stdin.send_all(pickle.dumps(brief))
            while isinstance(pulse := await helper.line.receive(), Pulse):
                if helper.heard_at == _NEVER:
                    self._carrier.kept.clear()  # Their devices connect again, and are shared out.
                helper.heard_at = now = trio.current_time()
                patience.deadline = now + _STUCK_SECONDS
                metrics.hear_helper(process.pid, pulse.vitals)
                for lag in pulse.lags:
                    metrics.loop_lag.observe(lag)
                unused = not helper.load and now - helper.used_at > _UNUSED_SECONDS
                if unused or helper.config is not self._carrier.config:
                    helper.retire()
            helper.retire()
            status = await process.wait()
            return f"it ended with status {status}" if status else None
        return "it stopped answering"


def _hand_over(helper: _Helper, tcp: trio.SocketStream) -> Line | None:
    """Returns the connection's own line, or None if the helper cannot be given it."""
    with suppress(OSError), ExitStack() as on_failure:
        line, theirs = Line.open()
        with theirs:
            on_failure.enter_context(line)
            helper.line.pass_sockets([tcp.socket.fileno(), theirs.fileno()])
        on_failure.pop_all()
        return line
    return None
