"""The web port: opening it, following reloads, and saying what is wrong with it.

Nothing here may stop the agent, since the watch matters more than any page. A port that cannot be opened is a line in
`ppia status`, and is tried again every few seconds.
"""

import socket
from contextlib import suppress
from typing import Any

import trio

from ppia.common.tasks import open_nursery
from ppia.errors import os_reason
from ppia.service.logs import log
from ppia_agent.authentication import Authenticator
from ppia_agent.config import WebSettings
from ppia_agent.web.allowance import Allowance
from ppia_agent.web.socket_owner import check_kernel_tells_owners

RETRY_SECONDS = 5.0


class WebListener:
    def __init__(self, authenticator: Authenticator, allowance: Allowance, person_uid: int) -> None:
        self._authenticator, self._allowance, self._person_uid = authenticator, allowance, person_uid
        self._settings = WebSettings()
        self._listener: trio.SocketListener | None = None
        self._problem: str | None = None
        self._reconfigured = trio.Event()

    def reconfigure(self, settings: WebSettings | None) -> None:
        """Apply `[web]`, at the start or on a reload. The port is open, or closed, by the time that this returns."""
        old, self._settings = self._settings, settings or WebSettings()
        self._allowance.is_needed = bool(self._settings.origins)
        if not self._settings.origins or self._settings.port != old.port:
            self._close_port()
        self._open_port()
        self._reconfigured.set()

    def report(self) -> dict[str, Any] | None:
        """For `ppia status`. None while no origin is listed."""
        if not self._settings.origins:
            return None
        problem = self._problem or self._allowance.why_paused()
        return {"origins": list(self._settings.origins), "port": self._settings.port, "problem": problem}

    async def run(self) -> None:
        """Serve pages for as long as the agent runs."""
        try:
            await self._wait_for_port()
            # Imported only now, so that an agent without [web] never loads an HTTP parser.
            from ppia_agent.web.handler import PageHandler

            handler = PageHandler(self._authenticator, self._allowance, self._person_uid, lambda: self._settings)
            async with open_nursery() as connections:
                while True:
                    listener = await self._wait_for_port()
                    try:
                        with suppress(trio.ClosedResourceError):  # a reload closed the port
                            connections.start_soon(handler.serve, await listener.accept())
                    except OSError as error:
                        log.warning("cannot accept a connection on the web port: %s", os_reason(error))
                        await trio.sleep(0.2)
        finally:
            self._close_port()

    async def _wait_for_port(self) -> trio.SocketListener:
        while self._listener is None:
            self._reconfigured = trio.Event()
            with trio.move_on_after(RETRY_SECONDS if self._problem else float("inf")):
                await self._reconfigured.wait()
            self._open_port()
        return self._listener

    def _open_port(self) -> None:
        if self._listener or not self._settings.origins:
            return
        port = self._settings.port
        try:
            advice = "the kernel does not say who connects ({}); the agent needs AF_NETLINK and tcp_diag"
            check_kernel_tells_owners()
            advice = f"port {port} cannot be opened ({{}}); if another user has it, choose another port in [web]"
            server = socket.create_server(("127.0.0.1", port))
        except OSError as error:
            problem = "web pages get no verdict: " + advice.format(os_reason(error).partition(" (")[0])
            if problem != self._problem:
                log.warning("%s", problem)
            self._problem = problem
        else:
            self._listener, self._problem = trio.SocketListener(trio.socket.from_stdlib_socket(server)), None
            log.info("listening for web pages on 127.0.0.1:%d", port)

    def _close_port(self) -> None:
        if self._listener:
            self._listener.socket.close()
        self._listener = self._problem = None
