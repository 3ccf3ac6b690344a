"""Assembles the agent, handing each part what it needs, and serves its socket."""

import gc
import os
import socket
from contextlib import suppress
from functools import partial
from pathlib import Path

import trio

from ppia.common.files import folder_lock
from ppia.common.tasks import open_nursery
from ppia.errors import BadInput, Unavailable
from ppia.service.lifecycle import prepare_process, serve
from ppia.service.logs import log
from ppia.service.process import ServiceManager, listening
from ppia.suites import backend_name
from ppia.wire.channel import FrameStream
from ppia.wire.local import peer_uid
from ppia.workers.pool import WorkerPool, open_pool
from ppia_agent.authentication import Authenticator
from ppia_agent.config import AgentConfig, load_config
from ppia_agent.connections import SocketServer
from ppia_agent.enrolment import Enrolment
from ppia_agent.evidence.keyboard import Desk
from ppia_agent.evidence.sampler import Sampler
from ppia_agent.keyring import Keyring
from ppia_agent.learner import Learner
from ppia_agent.standing import Contact
from ppia_agent.status import StatusReporter
from ppia_agent.watch.further import FurtherProfiles
from ppia_agent.watch.watcher import Watcher
from ppia_agent.watch.wishes import Wishes
from ppia_agent.web.allowance import Allowance
from ppia_agent.web.listener import WebListener

IDLE_WORKER_SECONDS = 20.0


async def _tell(caller: socket.socket, error: BadInput) -> None:
    async with trio.SocketStream(trio.socket.from_stdlib_socket(caller)) as stream:
        if peer_uid(stream.socket.getsockopt) in (0, os.geteuid()):
            detail = f"the agent cannot start: {error}"
            event = {"type": "error", "code": "agent-config", "detail": detail, "status": Unavailable.exit_status}
            await FrameStream(stream, "caller").farewell(event)


async def _load_or_explain(config_path: Path | None, manager: ServiceManager) -> AgentConfig:
    """Load the config. If it is bad, tell each caller who waits on systemd's socket why, before giving up.

    An unanswered caller would only time out, and meanwhile systemd would start the agent again and again for it.
    """
    try:
        config = load_config(config_path)
        log.info("ristretto255 back end: %s", backend_name())
        return config
    except BadInput as error:
        async with open_nursery() as nursery:
            for _, listener in manager.sockets:
                listener.setblocking(False)
                with suppress(OSError):  # nobody else is waiting
                    while True:
                        nursery.start_soon(_tell, listener.accept()[0], error)
        raise


class _Agent:
    def __init__(
        self, config: AgentConfig, config_path: Path | None, folder: Path, pool: WorkerPool, nursery: trio.Nursery
    ) -> None:
        self._first_config, self._config_path = config, config_path
        person, guarded = config.person_uid, config.serves is not None
        self._keyring = keyring = Keyring(folder)
        keyring.file.claim()
        self._desk = desk = Desk(keyring, person)
        self._sampler = sampler = Sampler({}, desk)
        contact = Contact(keyring, desk.changed)
        allowance = Allowance(folder, lambda: contact.provisions, keyring.enrolment_mark)
        contact.listeners.append(allowance.follow_unlock)
        authenticator = Authenticator(desk, sampler, contact, pool, allowance.note_verdict, guarded=guarded)
        enrolment = Enrolment(keyring, sampler, desk, config.workers, guarded=guarded)
        self._learner = learner = Learner(enrolment, desk, sampler, contact, pool, nursery)
        further = FurtherProfiles(desk, authenticator, contact, config.workers)
        self._watcher = watcher = Watcher(desk, authenticator, contact, further, nursery)
        self._web = web = WebListener(authenticator, allowance, person)
        wishes = Wishes(desk, watcher, contact)
        status = StatusReporter(
            desk, contact, sampler, authenticator, learner, watcher, web, person if guarded else None
        )
        contact.describe = status.describe
        self.socket = SocketServer(authenticator, learner, watcher, wishes, status, person, guarded)
        self.tasks = sampler.run, web.run, watcher.run, wishes.run, contact.run
        self._put_in_force(config)
        learner.go_on_after_a_restart()

    def _put_in_force(self, config: AgentConfig) -> None:
        self._keyring.address = config.carrier
        self._learner.model = config.keyboard.loaded_model if config.keyboard else None
        self._sampler.reconfigure(config.sources)
        self._watcher.reconfigure(config.watch)
        self._web.reconfigure(config.web)
        self._desk.changed.ring()

    async def reload(self) -> None:
        config = await trio.to_thread.run_sync(load_config, self._config_path)
        for key in ("workers", "serves"):
            if getattr(config, key) != getattr(self._first_config, key):
                raise BadInput(f"a change of {key} needs a restart")
        self._put_in_force(config)


async def run_agent(config_path: Path | None, folder: Path, socket_path: Path) -> None:
    manager = ServiceManager()
    with prepare_process() as signals:
        config = await _load_or_explain(config_path, manager)
        in_use = Unavailable(f"another agent already uses {folder}; stop it, or choose another --state")
        # A guarded agent's person has another uid. Each caller is checked by its credentials, whatever the mode.
        mode = 0o666 if config.serves else 0o600
        with folder_lock(folder, in_use), listening(socket_path, mode, manager, "agent") as sockets:
            async with open_pool(config.workers, threads=True) as pool, open_nursery() as long_tasks:
                agent = _Agent(config, config_path, folder, pool, long_tasks)
                listeners = [
                    (trio.SocketListener(trio.socket.from_stdlib_socket(each)), agent.socket.serve) for each in sockets
                ]
                gc.freeze()
                background = *agent.tasks, partial(pool.retire_when_unused, IDLE_WORKER_SECONDS)
                await serve(manager, signals, listeners, background, agent.reload, agent.socket.status.stop_following)
                long_tasks.cancel_scope.cancel()
