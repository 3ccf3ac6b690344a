"""The key folder. It is kept apart from the database, so that a copy of the database answers no challenge."""

import hashlib
import secrets
import shutil
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import jwt
import msgspec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from jwt.algorithms import OKPAlgorithm
from msgspec import Meta, Struct

from ppia.common.files import sync_folder, write_atomically
from ppia.errors import BadInput, os_reason
from ppia.service.logs import log
from ppia.suites.hashing import KEY_BYTES, prf
from ppia_carrier.authority import Authority
from ppia_carrier.config import MAX_VERDICT_SECONDS

SIGNING_FILE = "signing.json"
_PUBLISH_RETIRED_SECONDS = 2 * MAX_VERDICT_SECONDS
_RETIRED_KEPT = 8  # in the file, whatever their age, as the clock may be wrong

Seed = Annotated[bytes, Meta(min_length=32, max_length=32)]


class _Retired(Struct):
    jwk: dict[str, str]
    at: float


class _SigningFile(Struct, omit_defaults=True):
    version: Literal[1]
    current: Seed
    next: Seed
    retired: list[_Retired]
    generation: int = 0  # how often all the keys were withdrawn


def _withdrawal_mark(path: Path, generation: int) -> Path:
    return path.with_name(f"{path.stem}-{generation}.withdrawn")


def _public_jwk(seed: bytes) -> dict[str, str]:
    public = Ed25519PrivateKey.from_private_bytes(seed).public_key()
    key_id = hashlib.sha256(public.public_bytes_raw()).hexdigest()[:16]
    return OKPAlgorithm.to_jwk(public, as_dict=True) | {"kid": key_id, "alg": "EdDSA", "use": "sig"}


class Signer:
    """The keys that sign verdicts.

    The next key is published before it is used, and old ones after, so a rotation breaks neither a verdict in flight
    nor a verifier whose copy of the key set is one rotation old.

    Keys that were withdrawn as compromised leave an empty file as a mark. An older archive that is unpacked over the
    folder brings the keys back, but does not remove the mark, so they never sign again.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._load()

    @staticmethod
    def create(path: Path, generation: int = 0) -> None:
        new = _SigningFile(1, secrets.token_bytes(32), secrets.token_bytes(32), [], generation)
        write_atomically(path, msgspec.json.encode(new))

    @staticmethod
    def is_withdrawn(path: Path) -> bool:
        try:
            return _withdrawal_mark(path, msgspec.json.decode(path.read_bytes(), type=_SigningFile).generation).exists()
        except (OSError, msgspec.DecodeError):
            return False  # Loading the keys names that fault.

    @classmethod
    def renew(cls, path: Path) -> None:
        """Withdraw every key in the file, and make new ones."""
        try:
            present = msgspec.json.decode(path.read_bytes(), type=_SigningFile).generation
        except (OSError, msgspec.DecodeError):
            raise BadInput(f"cannot read {path}; run as the carrier's user, or restore the key folder") from None
        generation = next(each for each in count(present + 1) if not _withdrawal_mark(path, each).exists())
        cls.create(path, generation)
        for older in range(generation):
            write_atomically(_withdrawal_mark(path, older), b"", 0o644)

    def _identity(self) -> tuple[int, int]:
        status = self._path.stat()
        return status.st_ino, status.st_mtime_ns

    def _load(self) -> None:
        self._loaded = self._identity()
        file = msgspec.json.decode(self._path.read_bytes(), type=_SigningFile)
        if _withdrawal_mark(self._path, file.generation).exists():
            raise BadInput(
                f"{self._path} is an old copy, with keys that were withdrawn; put the newest back, or run "
                "'ppia-carrier rotate-key --compromised'"
            )
        self._file = file
        self._current = _public_jwk(self._file.current)["kid"], Ed25519PrivateKey.from_private_bytes(self._file.current)

    def _follow_rotation(self) -> None:
        try:
            if self._identity() != self._loaded:
                self._load()
        except (OSError, msgspec.DecodeError, BadInput):
            log.warning("cannot use %s; still signing with the key loaded before", self._path)

    def sign(self, claims: dict[str, Any], payload_bytes: int = 0) -> str:
        """A JWT of these claims. Spaces after the JSON make its payload at least `payload_bytes` long."""
        self._follow_rotation()
        key_id, key = self._current
        # UTF-8, not json's escapes, with which the longest legal names would pass the limits on a token's size.
        return jwt.api_jws.encode(msgspec.json.encode(claims).ljust(payload_bytes), key, "EdDSA", {"kid": key_id})

    def _still_published(self, now: float) -> list[_Retired]:
        return [key for key in self._file.retired if abs(now - key.at) < _PUBLISH_RETIRED_SECONDS]

    def key_set(self, now: float) -> dict[str, Any]:
        self._follow_rotation()
        retired = (key.jwk for key in self._still_published(now))
        return {"keys": [_public_jwk(self._file.current), _public_jwk(self._file.next), *retired]}

    def rotate(self, now: float, *, compromised: bool = False) -> str:
        """Returns the id of the key that signs from now on."""
        if compromised:
            self.renew(self._path)
        else:
            kept = self._file.retired[:_RETIRED_KEPT]
            kept += [key for key in self._still_published(now) if key not in kept]
            retired = [_Retired(_public_jwk(self._file.current), now), *kept]
            rotated = _SigningFile(1, self._file.next, secrets.token_bytes(32), retired, self._file.generation)
            write_atomically(self._path, msgspec.json.encode(rotated))
        self._load()
        return self._current[0]


class _BlindingFile(Struct):
    version: Literal[1]
    key: Annotated[bytes, Meta(min_length=KEY_BYTES, max_length=KEY_BYTES)]


@dataclass(frozen=True)
class Keys:
    authority: Authority
    signer: Signer
    _blinding: bytes = field(repr=False)

    @staticmethod
    def create(folder: Path) -> None:
        """Write all of the key files, or none. `folder` must be absent or empty."""
        draft = folder.with_name(f".{folder.name}.new")
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(0o700, parents=True)
        authority = Authority.create()
        write_atomically(draft / "ca.key", authority.key_pem)
        write_atomically(draft / "ca.pem", authority.certificate_pem, 0o644)
        write_atomically(draft / "blinding.json", msgspec.json.encode(_BlindingFile(1, secrets.token_bytes(KEY_BYTES))))
        Signer.create(draft / SIGNING_FILE)
        draft.rename(folder)
        sync_folder(folder.parent)

    @classmethod
    def load(cls, folder: Path) -> Self:
        try:
            authority = Authority((folder / "ca.key").read_bytes(), (folder / "ca.pem").read_bytes())
            blinding = msgspec.json.decode((folder / "blinding.json").read_bytes(), type=_BlindingFile)
            return cls(authority, Signer(folder / SIGNING_FILE), blinding.key)
        except OSError as error:
            raise BadInput(
                f"cannot read the key file {error.filename}: {os_reason(error)}; run as the carrier's user, or "
                "restore the key folder"
            ) from None
        except (ValueError, TypeError, msgspec.DecodeError):
            raise BadInput(f"a key file in {folder} is damaged or from a newer ppia; restore the key folder") from None

    def kappa(self, enrolment: bytes, feature: str) -> bytes:
        """The spec's κ: the secret factor under which one feature of one enrolment is stored."""
        return prf(self._blinding, "carrier/kappa", feature, enrolment)

    def learning_key(self, salt: bytes) -> bytes:
        """The key to what a device saves while it learns. It is gone for good when the store drops the salt."""
        return prf(self._blinding, "carrier/learning", "", salt)[:32]

    @property
    def signal_passphrase(self) -> bytes:
        """The store keeps the key that signs CAEP events, encrypted under this."""
        return prf(self._blinding, "carrier/signals", "").hex().encode()

    @property
    def check_value(self) -> str:
        """The store keeps this, to notice a wrong key folder. That would otherwise just make every device fail."""
        return prf(self._blinding, "carrier/check", "")[:16].hex()
