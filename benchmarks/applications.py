"""Sign-ins without daemons: a device's tokens, made by the carrier's own rules, and checked by the real `verify`."""

import json
import secrets

import jwt
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ppia.decisions import stamps
from ppia.errors import Denied
from ppia.verdict import KeySet, verify

_KEY = Ed25519PrivateKey.generate()
_KEYS = KeySet({"keys": [json.loads(jwt.algorithms.OKPAlgorithm.to_jwk(_KEY.public_key())) | {"kid": "key"}]})
_COMMON = {"iss": "carrier", "device": "desk", "jti": "token", "iat": 0, "exp": 60}
_USER = "owner"
_NONCE = "nonce"


class Device:
    """What a device's stamps depend on. A new one has never been refused."""

    def __init__(self):
        self._epoch = None
        self.restart()

    def restart(self):
        self._salt = secrets.token_bytes(32)

    def refused(self):
        self._epoch = stamps.new_epoch()

    def token(self, audience, *, accepted):
        """A verdict, or else a ticket."""
        stamp = stamps.stamp(audience, self._epoch, self._salt)
        claims = stamps.claims(_COMMON, _USER, audience, _NONCE, stamp).of_answer(self._epoch, accepted=accepted)
        return jwt.encode(claims, _KEY, "EdDSA", {"kid": "key"})


class Application:
    """It keeps stamps as docs/integrate.md says."""

    def __init__(self, audience):
        self._audience = audience
        self._stamps = []

    def skips_the_code(self, device, *, accepted, has_code):
        """One sign-in, in which the carrier has `accepted` the sample or not."""
        token = device.token(self._audience, accepted=accepted)
        try:
            verify(token, _KEYS, audience=self._audience, nonce=_NONCE, user=_USER, stamps=self._stamps, now=0)
        except Denied as denial:
            if denial.stamp is None:  # The token is faulty, so the figure would mean nothing.
                raise
            if has_code:
                self._stamps = [*self._stamps[-4:], denial.stamp]
            return False
        return True
