"""One local connection: who is calling, their request, and its answer."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import trio

from ppia.common.tasks import deadline, open_nursery
from ppia.errors import BadInput, PpiaError, Unavailable
from ppia.service.lifecycle import watch_loop_lag
from ppia.service.logs import log, log_bug
from ppia.wire.channel import FrameStream
from ppia.wire.local import peer_pid, peer_uid
from ppia_agent import requests
from ppia_agent.authentication import Authenticator
from ppia_agent.learner import Learner
from ppia_agent.status import StatusReporter
from ppia_agent.watch.commands import WatchCommands

MAX_CONNECTIONS = 256


class _CallerLeft(Exception):
    pass


async def _notice_leaving(stream: trio.SocketStream) -> None:
    with suppress(trio.BrokenResourceError):
        if await stream.receive_some(1):
            raise BadInput("a connection carries one request; open another", "out-of-order")
    raise _CallerLeft


def _for_the_caller(error: Exception) -> PpiaError:
    if not isinstance(error, PpiaError):
        log_bug(error)
        return Unavailable("the agent met an internal error; see its log", "internal")
    if isinstance(error, BadInput):  # its text may quote a value
        log.debug("refused a request: %s", error.code)
    else:
        log.log(logging.DEBUG if error.code == "busy" else logging.WARNING, "a request failed: %s", error)
    return error


def _refuse_values(request: requests.Request) -> None:
    """A visitor who could read the owner's values, and send them back later, would pass until the next enrolment."""
    match request:
        case requests.Sample():
            raise Unavailable("a guarded agent shows no values; 'ppia status' says what it watches", "forbidden")
        case requests.Authenticate(sample=values) | requests.Enroll(profile=values) if values:
            raise Unavailable("a guarded agent takes values only from its own sources", "forbidden")


@dataclass
class SocketServer:
    authenticator: Authenticator
    learner: Learner
    commands: WatchCommands
    status: StatusReporter
    person_uid: int
    guarded: bool
    _open: int = 0

    async def _answer(self, request: requests.Request, caller: requests.Caller) -> dict[str, Any]:
        if self.guarded:
            _refuse_values(request)
        match request:
            case requests.Authenticate():
                return await self.authenticator.authenticate(request, caller)
            case requests.Sample():
                return await self.authenticator.show_sample(request.sample)
            case requests.Status():
                return await self.status.report(caller)
            case requests.Lock():
                return await self.commands.try_lock()
            case requests.Learn():
                return await self.commands.learn(caller)
            case requests.Pause():
                return await self.commands.pause(request.seconds, caller)
            case requests.Resume():
                return self.commands.resume()
            case requests.Report():
                return await self.commands.report()
            case requests.Follow():
                return await self.status.follow(request.seen, caller)
            case requests.Enroll():
                return await self.learner.enrol_or_learn(request, caller)

    @contextmanager
    def _admitted(self, stream: trio.SocketStream) -> Iterator[int]:
        """Check who is calling before counting the connection, so that another user cannot use up the limit."""
        person = self.person_uid
        if (uid := peer_uid(stream.socket.getsockopt)) not in (0, person):
            raise Unavailable(f"this agent serves only uid {person} and root, not uid {uid}", "forbidden")
        if self._open >= MAX_CONNECTIONS:
            raise Unavailable(f"the agent already has {MAX_CONNECTIONS} requests open; try again shortly", "busy")
        self._open += 1
        try:
            yield uid
        finally:
            self._open -= 1

    async def _serve(self, stream: trio.SocketStream, frames: FrameStream, uid: int) -> None:
        request = await requests.receive_request(frames)
        caller = requests.ConnectedCaller(frames, uid, peer_pid(stream.socket.getsockopt))
        async with open_nursery() as nursery:
            nursery.start_soon(_notice_leaving, stream)
            if not isinstance(request, requests.Follow):  # An idle agent must not wake a laptop's CPU.
                nursery.start_soon(caller.report_progress)
                nursery.start_soon(watch_loop_lag, self.status.loop_lags.append)
            result = await self._answer(request, caller)
            nursery.cancel_scope.cancel()
        with deadline(requests.REQUEST_SECONDS, "the caller to read its answer"):
            await frames.send({"type": "result", "result": result})

    async def serve(self, stream: trio.SocketStream) -> None:
        frames = FrameStream(stream, "caller")
        try:
            with self._admitted(stream) as uid:
                await self._serve(stream, frames, uid)
        except _CallerLeft:
            log.debug("a caller left; its work is stopped")
        except Exception as raised:
            error = _for_the_caller(raised)
            event = {"type": "error", "code": error.code, "detail": str(error), "status": error.exit_status}
            await frames.farewell(event)
