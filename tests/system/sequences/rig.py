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
from sqlalchemy import MetaData, select

import ppia_carrier
from ppia.service.process import ServiceManager
from ppia.verdict import CarrierApi
from ppia_carrier import server
from ppia_carrier.config import load_config
from ppia_carrier.store import schema
from ppia_carrier.store.database import Database
from tests.support.verdicts import api_url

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
        self.files = files
        self.address = files.settings["address"]
        self.api = CarrierApi(api_url(files), load_config(files.config_path).keys / "ca.pem", timeout=60)
        self._nursery = nursery
        self._monkeypatch = monkeypatch
        self._signal, self._signals = trio.open_memory_channel(math.inf)
        self._announce, self._ready = trio.open_memory_channel(math.inf)
        monkeypatch.setattr(server, "open_pool", lambda *_: nullcontext(pool))
        monkeypatch.setattr(server, "use_one_heap", lambda: None, raising=False)
        monkeypatch.setattr(server, "gc", SimpleNamespace(freeze=lambda: None))

    async def run(self):
        announce = self._announce

        class Manager(ServiceManager):
            def notify(self, *lines):
                if lines[0] == "READY=1":
                    announce.send_nowait(lines[1])

        # A carrier calls these two before it first waits, so each of several gets its own.
        self._monkeypatch.setattr(server, "ServiceManager", Manager)
        self._monkeypatch.setattr(server, "prepare_process", lambda: nullcontext(self._signals))
        await server.run_carrier(load_config(self.files.config_path))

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


def write_as_version_4(database, store):
    """Fill the empty `store` with as much of `database` as release 0.3.0 has columns for."""
    with (
        Database(store, create=True, create_as="4") as older,
        older.transaction(write=True) as target,
        database.transaction(write=False) as source,
    ):
        tables = MetaData()
        tables.reflect(target, only=lambda name, _: name != "alembic_version")
        for table in tables.sorted_tables:
            target.execute(table.delete())  # The migrations leave some settings.
            present = schema.metadata.tables[table.name]
            shared = [column for column in present.columns if column.name in table.columns]
            for row in source.execute(select(*shared)).mappings():
                # Through the reflected table, None in a JSON column would become JSON's null and not SQL's.
                target.execute(table.insert(), {name: value for name, value in row.items() if value is not None})
        target.execute(tables.tables["devices"].update().values(protocol=2))
        if target.dialect.name == "postgresql":
            target.exec_driver_sql("SELECT setval(pg_get_serial_sequence('audit', 'id'), MAX(id)) FROM audit")
