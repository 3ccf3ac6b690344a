import json
import shutil

import pytest
from sqlalchemy import create_engine

from ppia_carrier.config import load_config
from ppia_carrier.store import engines, transfer
from tests.system.compatibility.make import FIXTURES
from tests.system.compatibility.stores import load_as_released


@pytest.fixture(params=["sqlite", "postgresql"])
def released(request, sandbox, name):
    """A released carrier's files. `put_in_place` makes its store: the fixture's, after the given statements."""
    folder = shutil.copytree(FIXTURES / name, sandbox.folder / "released")
    config = load_config(folder / "carrier" / "carrier.toml")
    store = config.store if request.param == "sqlite" else request.getfixturevalue("postgres").new_database()
    carrier = sandbox.new_carrier(config.policy, {"store": store, "keys": config.keys})
    carrier.expected = json.loads((folder / "expected.json").read_text())
    carrier.backup = shutil.copy(config.store, folder / "backup.db")

    def put_in_place(*statements):
        with create_engine(f"sqlite:///{config.store}").begin() as connection:
            for statement in statements:
                connection.exec_driver_sql(statement)
        if request.param == "postgresql":
            load_as_released(config.store, engines.postgres_engine(store), name[0])
        transfer.bring_up_to_date(store)

    carrier.put_in_place = put_in_place
    return carrier
