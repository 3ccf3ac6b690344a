"""A plain HTTP client that is signed in to a carrier's console."""

import re
import ssl
from contextlib import contextmanager

import httpx

from tests.support import operate

_NO_TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # Loading the usual CAs for each client would be slow.


class Browser(httpx.Client):
    def __init__(self, carrier):
        address = f"http://{carrier.settings['console']}"
        super().__init__(base_url=address, follow_redirects=True, trust_env=False, timeout=60, verify=_NO_TLS)

    def token(self):
        return re.search(r'name="token" value="(\w+)"', self.get("/").text)[1]

    def submit(self, path, headers=None, **form):
        return self.post(path, data={"token": self.token()} | form, headers=headers)


def link(carrier):
    return operate(carrier, "console")[0]["link"]


@contextmanager
def sign_in(carrier):
    with Browser(carrier) as browser:
        assert browser.get(link(carrier)).status_code == 200
        yield browser
