"""Keeping a learning period on the disk, so that it outlives a restart.

It is encrypted under a key that the carrier gives to whoever holds the invitation, and destroys when that is spent or
withdrawn. The key is never written here. So once the device has enrolled, no copy of this file can be read.
"""

import os
import time
from pathlib import Path
from typing import Literal

import msgspec
from msgspec import Struct

from ppia.common.files import write_atomically
from ppia.errors import BadInput, os_reason
from ppia_agent.evidence.learning import Learning

FILE_NAME = "learning.json"
_CONTEXT = b"ppia/1/device/learning"


class Sealed(Struct, frozen=True):
    version: Literal[1]
    invitation: str
    nonce: bytes
    ciphertext: bytes

    def open(self, key: bytes) -> Learning:
        """The time since it was saved counts as elapsed, as a suspend does."""
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        try:
            plain = AESGCM(key).decrypt(self.nonce, self.ciphertext, _CONTEXT)
            saved_at, learning = msgspec.msgpack.decode(plain, type=tuple[float, Learning])
        except (InvalidTag, ValueError):
            raise BadInput("what was saved of it is damaged, or the carrier no longer has its key") from None
        learning.elapsed += max(0.0, time.time() - saved_at)
        return learning


def seal(learning: Learning, key: bytes) -> Sealed:
    # Imported only now, because it takes several megabytes that an enrolled agent has no use for.
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

    nonce, plain = os.urandom(12), msgspec.msgpack.encode((time.time(), learning))
    return Sealed(1, learning.request.invitation, nonce, AESGCM(key).encrypt(nonce, plain, _CONTEXT))


def write(path: Path, sealed: Sealed) -> None:
    write_atomically(path, msgspec.json.encode(sealed) + b"\n")


def read(path: Path) -> Sealed | None:
    try:
        return msgspec.json.decode(path.read_bytes(), type=Sealed)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise BadInput(f"cannot read {path}: {os_reason(error)}") from None
    except (ValueError, RecursionError):
        raise BadInput(f"{path} is damaged, or from a newer ppia") from None
