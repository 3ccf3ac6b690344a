"""Assembles the agent and serves its socket."""

import gc
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import trio

from ppia.errors import BadInput, Unavailable, os_reason
from ppia.files import folder_lock
from ppia.service.lifecycle import prepare_process, serve
from ppia.service.logs import log
from ppia.service.systemd import ServiceManager
from ppia.tasks import open_nursery
from ppia.wire.channel import FrameStream
from ppia.wire.local import peer_uid
from ppia.workers.pool import open_pool
from ppia_agent.agent import Agent
from ppia_agent.config import AgentConfig, load_config
from ppia_agent.connections import Desk
from ppia_agent.learner import Learner

IDLE_WORKER_SECONDS = 20.0


def _remove_stale(path: Path) -> None:
    if path.is_socket():
        with socket.socket(socket.AF_UNIX) as other:
            if other.connect_ex(str(path)) == 0:
                raise Unavailable(f"another agent already listens on {path}; stop it, or choose another --socket")
        path.unlink()


@contextmanager
def _listening(path: Path, manager: ServiceManager) -> Iterator[list[socket.socket]]:
    if manager.sockets:
        passed = [each for _, each in manager.sockets]
        if any(each.family != socket.AF_UNIX for each in passed):
            raise Unavailable("the service manager passed a network socket; the agent takes only a Unix socket")
        log.info("listening on a socket from the service manager")
        yield passed
        return
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            _remove_stale(path)
            listener.bind(str(path))
        except OSError as error:
            raise Unavailable(f"cannot listen on {path}: {os_reason(error)}; choose another --socket") from None
        listener.listen(socket.SOMAXCONN)
        log.info("listening on %s", path)
        try:
            yield [listener]
        finally:
            path.unlink(missing_ok=True)


async def _tell(caller: socket.socket, error: BadInput) -> None:
    async with trio.SocketStream(trio.socket.from_stdlib_socket(caller)) as stream:
        if peer_uid(stream.socket.getsockopt) in (0, os.geteuid()):
            detail = f"the agent cannot start: {error}"
            event = {"type": "error", "code": "agent-config", "detail": detail, "status": Unavailable.exit_status}
            await FrameStream(stream, "caller").farewell(event)


async def _load_or_explain(config_path: Path | None, manager: ServiceManager) -> AgentConfig:
    """A caller left waiting on a passed socket would time out, and have the agent restarted in a loop meanwhile."""
    try:
        return load_config(config_path)
    except BadInput as error:
        async with open_nursery() as nursery:
            for _, listener in manager.sockets:
                listener.setblocking(False)
                with suppress(OSError):  # nobody else is waiting
                    while True:
                        nursery.start_soon(_tell, listener.accept()[0], error)
        raise


async def run_agent(config_path: Path | None, folder: Path, socket_path: Path) -> None:
    manager = ServiceManager()
    with prepare_process() as signals:
        config = await _load_or_explain(config_path, manager)
        in_use = Unavailable(f"another agent already uses {folder}; stop it, or choose another --state")
        with folder_lock(folder, in_use), _listening(socket_path, manager) as sockets:
            async with open_pool(config.workers) as pool, open_nursery() as learning:
                agent = Agent(config, config_path, folder, pool)
                desk = Desk(agent, Learner(agent, learning))
                listeners = [
                    (trio.SocketListener(trio.socket.from_stdlib_socket(each)), desk.serve) for each in sockets
                ]
                gc.freeze()
                background = agent.sampler.run, partial(pool.retire_when_unused, IDLE_WORKER_SECONDS)
                await serve(manager, signals, listeners, background, agent.reload, drain=lambda: None)
                learning.cancel_scope.cancel()
