"""An enrolled agent with a web port, and requests to it as a browser would send them."""

import http.client
import json
from contextlib import closing
from typing import NamedTuple

from tests.support import OWNER, PROFILE, enrolled_agent, sites
from tests.support.verdicts import SOURCE, behave_as

SHOP = "https://shop.example.org"
FORBIDDEN = {"error": "forbidden"}


class Answer(NamedTuple):
    status: int
    headers: dict
    document: dict


def free_port(sandbox):
    return int(sandbox.reserve_address().rpartition(":")[2])


def web_config(port, origins=(SHOP,)):
    return f"{SOURCE}[web]\norigins = {json.dumps(origins)}\nport = {port}\n"


def web_agent(sandbox, carrier, user=None, origins=(SHOP,)):
    """`agent.port` is its web port, and `behave_as` decides who is at its desk."""
    port = free_port(sandbox)
    agent = enrolled_agent(sandbox, carrier, user, sites(PROFILE), web_config(port, origins))
    agent.port = port
    behave_as(agent, OWNER)
    return agent


def be_a_stranger(agent):
    """With enough values that the agent does ask the carrier."""
    behave_as(agent, {"sites": [f"stranger-{number}.example" for number in range(5)]})


def ask(port, body=b'{"nonce": "n-1"}', method="POST", path="/verdict", **changes):
    """A header that is changed to None is left out, and one changed to a list is repeated."""
    usual = {"host": f"127.0.0.1:{port}", "origin": SHOP, "sec_fetch_mode": "cors", "content_length": len(body)}
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.putrequest(method, path, skip_host=True)
        for name, values in (usual | changes).items():
            for value in values if isinstance(values, list) else [values] * (values is not None):
                connection.putheader(name.replace("_", "-"), value)
        connection.endheaders(body)
        response = connection.getresponse()
        return Answer(response.status, dict(response.headers), json.load(response))
