"""Verdict signing keys.

The next key is published before it is used, and old ones after, so a rotation breaks neither a verdict in flight nor a
verifier whose copy of the key set is one rotation old.
"""

import hashlib
import secrets
from pathlib import Path
from typing import Annotated, Any, Literal

import jwt
import msgspec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from jwt.algorithms import OKPAlgorithm
from msgspec import Meta, Struct

from ppia.files import write_atomically
from ppia.service.logs import log
from ppia_carrier.config import MAX_VERDICT_SECONDS

_PUBLISH_RETIRED_SECONDS = 2 * MAX_VERDICT_SECONDS

Seed = Annotated[bytes, Meta(min_length=32, max_length=32)]


class _Retired(Struct):
    jwk: dict[str, str]
    at: float


class _File(Struct):
    version: Literal[1]
    current: Seed
    next: Seed
    retired: list[_Retired]


def _public_jwk(seed: bytes) -> dict[str, str]:
    public = Ed25519PrivateKey.from_private_bytes(seed).public_key()
    key_id = hashlib.sha256(public.public_bytes_raw()).hexdigest()[:16]
    return OKPAlgorithm.to_jwk(public, as_dict=True) | {"kid": key_id, "alg": "EdDSA", "use": "sig"}


class Signer:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._load()

    @staticmethod
    def create(path: Path) -> None:
        write_atomically(path, msgspec.json.encode(_File(1, secrets.token_bytes(32), secrets.token_bytes(32), [])))

    def _identity(self) -> tuple[int, int]:
        status = self._path.stat()
        return status.st_ino, status.st_mtime_ns

    def _load(self) -> None:
        self._loaded = self._identity()
        self._file = msgspec.json.decode(self._path.read_bytes(), type=_File)
        self._current = _public_jwk(self._file.current)["kid"], Ed25519PrivateKey.from_private_bytes(self._file.current)

    def _follow_rotation(self) -> None:
        try:
            if self._identity() != self._loaded:
                self._load()
        except (OSError, msgspec.DecodeError):
            log.warning("cannot read %s; still signing with the key loaded before", self._path)

    def sign(self, claims: dict[str, Any]) -> str:
        self._follow_rotation()
        key_id, key = self._current
        # UTF-8, not json's escapes, with which the longest legal names would pass the limits on a token's size.
        return jwt.api_jws.encode(msgspec.json.encode(claims), key, "EdDSA", {"kid": key_id})

    def _still_published(self, now: float) -> list[_Retired]:
        return [key for key in self._file.retired if now - key.at < _PUBLISH_RETIRED_SECONDS]

    def key_set(self, now: float) -> dict[str, Any]:
        self._follow_rotation()
        retired = (key.jwk for key in self._still_published(now))
        return {"keys": [_public_jwk(self._file.current), _public_jwk(self._file.next), *retired]}

    def rotate(self, now: float, *, compromised: bool = False) -> str:
        """Returns the id of the key that signs from now on."""
        if compromised:
            self.create(self._path)
        else:
            retired = [_Retired(_public_jwk(self._file.current), now), *self._still_published(now)]
            rotated = _File(1, self._file.next, secrets.token_bytes(32), retired)
            write_atomically(self._path, msgspec.json.encode(rotated))
        self._load()
        return self._current[0]
