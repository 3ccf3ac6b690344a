"""Verdicts made to order, and a device whose behaviour a test can change."""

import json
import time

from ppia.verdict import CarrierApi, KeySet
from ppia_carrier.keys import Signer
from tests.support import OWNER, PROFILE, enrolled_agent, sites

EXPECTED = {"audience": "shop", "nonce": "n-1", "user": "alice"}
SOURCE = '[sources.sites]\nkind = "file"\npath = "sites.txt"\n'


class Issuer:
    """The carrier's own signer, with a key file of its own."""

    def __init__(self, folder):
        self.path = folder / "signing.json"
        Signer.create(self.path)
        self.signer = Signer(self.path)

    def jwks(self):
        return json.dumps(self.signer.key_set(time.time()))

    def keys(self):
        return KeySet(json.loads(self.jwks()))

    def token(self, **changes):
        """A change to None leaves the claim out."""
        claims = usual_claims() | changes
        return self.signer.sign({name: value for name, value in claims.items() if value is not None})


def usual_claims():
    now = int(time.time())
    names = {"iss": "ppia://test", "sub": "alice", "device": "d-1", "aud": "shop", "nonce": "n-1", "jti": "1"}
    return names | {"iat": now, "exp": now + 120, "amr": ["rba"]}


def api_url(carrier):
    return f"https://{carrier.settings['api']}"


def ca_path(carrier):
    return carrier.folder / "keys" / "ca.pem"


def api_of(carrier):
    return CarrierApi(api_url(carrier), ca_path(carrier), timeout=60)


def behave_as(agent, sample):
    (agent.folder / "sites.txt").write_text("\n".join(sample["sites"]))


def watching_agent(sandbox, carrier, user):
    """Enrolled under SITES_POLICY. It takes its samples from a file, which `behave_as` writes."""
    agent = enrolled_agent(sandbox, carrier, user, sites(PROFILE), SOURCE)
    behave_as(agent, OWNER)
    return agent
