"""The key that signs CAEP events. Their receivers know only RS256, so it cannot be the one that signs verdicts.

It is made when it is first needed. The carrier's service cannot write to the key folder, and several carriers must
sign alike, so it is kept in the store, encrypted under a secret from the key folder.
"""

import hashlib
from functools import lru_cache
from typing import Any

import jwt
from cryptography.hazmat.primitives import serialization as pem
from cryptography.hazmat.primitives.asymmetric import rsa
from jwt.algorithms import RSAAlgorithm

from ppia.errors import BadInput
from ppia_carrier.keys import Keys
from ppia_carrier.store import settings
from ppia_carrier.store.database import Database, serialise


class SignalKey:
    def __init__(self, key: rsa.RSAPrivateKey) -> None:
        self._key = key
        public = key.public_key().public_bytes(pem.Encoding.DER, pem.PublicFormat.SubjectPublicKeyInfo)
        self._id = hashlib.sha256(public).hexdigest()[:16]

    def key_set(self) -> dict[str, Any]:
        jwk = RSAAlgorithm.to_jwk(self._key.public_key(), as_dict=True)
        return {
            "keys": [{name: jwk[name] for name in ("kty", "n", "e")} | {"kid": self._id, "alg": "RS256", "use": "sig"}]
        }

    def sign(self, claims: dict[str, Any]) -> str:
        return jwt.encode(claims, self._key, "RS256", {"typ": "secevent+jwt", "kid": self._id})


@lru_cache(1)
def _decrypted(stored: str, passphrase: bytes) -> SignalKey:
    try:
        key = pem.load_pem_private_key(stored.encode(), passphrase)
    except ValueError:
        raise BadInput("the store's CAEP key is damaged; 'ppia-carrier rotate-key --compromised' replaces it") from None
    assert isinstance(key, rsa.RSAPrivateKey)
    return SignalKey(key)


def signal_key(database: Database, keys: Keys) -> SignalKey:
    """This blocks. It asks the store each time, so that a key which was dropped is used no more."""
    with database.transaction(write=False) as connection:
        stored = settings.get(connection, settings.SIGNAL_KEY)
    if stored is None:
        encryption = pem.BestAvailableEncryption(keys.signal_passphrase)
        new = rsa.generate_private_key(65537, 2048).private_bytes(pem.Encoding.PEM, pem.PrivateFormat.PKCS8, encryption)
        with database.transaction(write=True) as connection:
            serialise(connection)
            if (stored := settings.get(connection, settings.SIGNAL_KEY)) is None:
                settings.put(connection, settings.SIGNAL_KEY, stored := new.decode())
    return _decrypted(stored, keys.signal_passphrase)
