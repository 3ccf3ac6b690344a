"""Two carriers on one PostgreSQL, each with its own copy of the keys and the policy, behind examples/haproxy.cfg."""

import http.client
import json
import os
import shutil
import socket
import ssl
import subprocess
from contextlib import closing
from pathlib import Path
from urllib.parse import urlencode

from ppia.wire.address import parse_address
from tests.support import SITES_POLICY, eventually, operate, prepare_carrier

HAPROXY = shutil.which("haproxy") or shutil.which("haproxy", path="/usr/sbin")
SHIPPED = Path(__file__).parents[3] / "examples" / "haproxy.cfg"
ATTEMPTS = 3


def _listens(address):
    with socket.socket() as probe:
        return probe.connect_ex(parse_address(address)) == 0


class Cluster:
    def __init__(self, sandbox, store):
        self.sandbox = sandbox
        self.address, self.api = sandbox.reserve_address(), sandbox.reserve_address()
        lockout = {"lockout.attempts": ATTEMPTS, "lockout.first": "1h"}
        settings = {"address": self.address, "store": store, "workers": 1, **lockout}
        self.a = prepare_carrier(sandbox, SITES_POLICY, settings)
        self.b = sandbox.new_carrier(shutil.copy(self.a.settings["policy"], sandbox.folder / "b.toml"), settings)
        shutil.copytree(self.a.folder / "keys", self.b.folder / "keys")
        self.carriers = {"a": self.a, "b": self.b}
        self.direct = [carrier.settings["listen"] for carrier in self.carriers.values()]
        self._secret = operate(self.a, "app", "add", "test")[0]["secret"]
        self._log = sandbox.folder / "haproxy.log"
        self._proxy = None

    def _proxy_config(self):
        changes = {"bind :7443": f"bind {self.address}", "bind :7444": f"bind {self.api}"}
        for host, carrier in (("10.0.0.11", self.a), ("10.0.0.12", self.b)):
            monitor = parse_address(carrier.settings["monitor"]).port
            changes[f"{host}:7443 check port 9464"] = f"{carrier.settings['listen']} check port {monitor}"
            changes[f"{host}:7444"] = carrier.settings["api"]
        text = SHIPPED.read_text()
        for shipped, ours in changes.items():
            assert text.count(shipped) == 1
            text = text.replace(shipped, ours)
        assert "10.0.0." not in text
        return text

    def start(self):
        for carrier in self.carriers.values():
            carrier.launch()
        for carrier in self.carriers.values():
            carrier.wait_until_ready()
        config = self.sandbox.folder / "haproxy.cfg"
        config.write_text(self._proxy_config())
        as_a_service = {"INVOCATION_ID": "test"} if os.geteuid() == 0 else {}
        with self._log.open("ab") as log:
            self._proxy = subprocess.Popen([HAPROXY, "-db", "-f", config], stdout=log, stderr=log, env=as_a_service)
        eventually(lambda: _listens(self.address) or self._proxy.poll() is not None)
        assert self._proxy.poll() is None, self._log.read_text()

    def close(self):
        if self._proxy:
            self._proxy.kill()
            self._proxy.wait()

    def is_up(self, name):
        """In HAProxy's opinion."""
        log = self._log.read_text()
        return log.rfind(f"devices/{name} is UP") >= log.rfind(f"devices/{name} is DOWN")

    def _ask(self, address, *request):
        context = ssl.create_default_context(cafile=self.a.folder / "keys" / "ca.pem")
        with closing(http.client.HTTPSConnection(address, context=context, timeout=60)) as connection:
            connection.request(*request)
            response = connection.getresponse()
            assert response.status == 200
            return json.load(response)

    def redeem(self, token, address=None):
        headers = {"Authorization": f"Bearer {self._secret}", "Content-Type": "application/x-www-form-urlencoded"}
        return self._ask(address or self.api, "POST", "/introspect", urlencode({"token": token}), headers)["active"]

    def key_set(self, carrier):
        return self._ask(carrier.settings["api"], "GET", "/.well-known/jwks.json")
