"""The real carrier, inside the test's own event loop, so that starting it takes milliseconds and its clock can move.

Only the process around it is replaced: signals come from a queue, every start shares one pool of workers, and notices
meant for systemd come here. Devices reach it over TLS, and the operator's commands run on its store.
"""

import importlib
import math
import pkgutil
import signal
import time
from contextlib import nullcontext
from types import SimpleNamespace

import trio

import ppia_carrier
from ppia.service.process import ServiceManager
from ppia_carrier import server
from ppia_carrier.config import load_config

# OpenSSL checks certificates against the true time, so the modules that make them keep it.
_KEEP_THE_TRUE_TIME = ("ppia_carrier.authority", "ppia_carrier.__main__")


class Clock:
    """Stands still until the test moves it."""

    def __init__(self, monkeypatch):
        self.now = float(int(time.time()))
        stand_in = SimpleNamespace(**vars(time) | {"time": lambda: self.now})
        for found in pkgutil.walk_packages(ppia_carrier.__path__, "ppia_carrier."):
            if found.name not in _KEEP_THE_TRUE_TIME:
                module = importlib.import_module(found.name)
                if getattr(module, "time", None) is time:
                    monkeypatch.setattr(module, "time", stand_in)


class InProcessCarrier:
    def __init__(self, files, nursery, pool, monkeypatch):
        self._files, self._nursery = files, nursery
        self._signal, signals = trio.open_memory_channel(math.inf)
        announce, self._ready = trio.open_memory_channel(math.inf)

        class Manager(ServiceManager):
            def notify(self, *lines):
                if lines[0] == "READY=1":
                    announce.send_nowait(lines[1])

        monkeypatch.setattr(server, "ServiceManager", Manager)
        monkeypatch.setattr(server, "prepare_process", lambda: nullcontext(signals))
        monkeypatch.setattr(server, "open_pool", lambda *_: nullcontext(pool))
        monkeypatch.setattr(server, "use_one_heap", lambda: None, raising=False)
        monkeypatch.setattr(server, "gc", SimpleNamespace(freeze=lambda: None))

    async def run(self):
        await server.run_carrier(load_config(self._files.config_path))

    async def start(self):
        async def serve():
            await self.run()
            self._stopped.set()

        self._stopped = trio.Event()
        self._nursery.start_soon(serve)
        await self._ready.receive()

    async def reload(self):
        self._signal.send_nowait(signal.SIGHUP)
        return await self._ready.receive()

    async def stop(self):
        self._signal.send_nowait(signal.SIGTERM)
        await self._stopped.wait()
