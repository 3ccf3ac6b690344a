"""The byte strings of `ppia.protocol`: its messages, and what its callers store.

    "ppia" | version | kind | body | the first 8 bytes of the SHA-256 of all that

The body is one of the structs below, in msgpack. A record and a state must stay secret and unchanged while the caller
holds them, so their bodies are *sealed*: encrypted with AES-GCM, under a key that is derived anew for each. The
checksum protects nothing. It only lets an error say "damaged" where it would otherwise have to guess.
"""

import hashlib
import secrets
from typing import Annotated, ClassVar, TypeVar

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from msgspec import Meta, Struct

from ppia.errors import BadInput, PpiaError, ProtocolError
from ppia.features.policy import PolicyShape
from ppia.suites.hashing import KEY_BYTES, prf
from ppia.suites.steps import Features

VERSION = 1
MAX_BYTES = 4 * 2**20  # as for a frame, which holds any message of the largest policy
_MAGIC = b"ppia"
_HEADER_BYTES = len(_MAGIC) + 2
_CHECKSUM_BYTES = 8
_SALT_BYTES = 32
_NONCE = bytes(12)  # Each key encrypts only one body.

Secret = Annotated[bytes, Meta(min_length=KEY_BYTES, max_length=KEY_BYTES)]


class Body(Struct, frozen=True, array_like=True):
    kind: ClassVar[bytes]
    name: ClassVar[str]
    # A damaged message is the other side's fault, and anything else was in the caller's own keeping.
    fault: ClassVar[type[PpiaError]] = ProtocolError


class CarrierKey(Body, frozen=True):
    kind = b"K"
    name = "carrier's key"
    fault = BadInput
    secret: Secret


class DeviceKeys(Body, frozen=True):
    kind = b"D"
    name = "saved device"
    fault = BadInput
    shape: PolicyShape
    prf_key: Secret
    secrets: Features


class Enrolment(Body, frozen=True):
    kind = b"E"
    name = "enrolment"
    shape_id: bytes
    features: Features


class Record(Body, frozen=True):
    kind = b"R"
    name = "record"
    fault = BadInput
    shape_id: bytes
    enrolment_id: bytes
    features: Features


class Challenge(Body, frozen=True):
    kind = b"1"
    name = "challenge"
    shape_id: bytes
    nonce: bytes
    features: Features


class State(Body, frozen=True):
    kind = b"S"
    name = "state"
    challenge: Challenge
    exponents: dict[str, bytes]  # θκ, by feature
    enrolment_id: bytes
    binding: bytes
    made_at: float


class Response(Body, frozen=True):
    kind = b"2"
    name = "response"
    nonce: bytes
    binding: bytes
    features: Features


B = TypeVar("B", bound=Body)
_NAMES = {each.kind: each.name for each in Body.__subclasses__()}


def _checksum(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:_CHECKSUM_BYTES]


def _cipher(key: bytes, salt: bytes) -> AESGCM:
    return AESGCM(prf(key, "library/seal", "", salt)[:32])


def pack(body: Body, sealed_with: bytes | None = None) -> bytes:
    header = _MAGIC + bytes([VERSION]) + body.kind
    content = msgspec.msgpack.encode(body)
    if sealed_with:
        salt = secrets.token_bytes(_SALT_BYTES)
        content = salt + _cipher(sealed_with, salt).encrypt(_NONCE, content, header)
    return header + content + _checksum(header + content)


def _open_envelope(given: object, expected: type[Body]) -> tuple[bytes, bytes]:
    """Returns the header and the content."""
    name = expected.name
    if not isinstance(given, bytes | bytearray | memoryview):
        raise BadInput(f"the {name} must be bytes, not {type(given).__name__}")
    if len(given) > MAX_BYTES:
        raise expected.fault(f"the {name} has {len(given)} bytes, past the limit of {MAX_BYTES}", "too-large")
    data = bytes(given)
    if len(data) < _HEADER_BYTES + _CHECKSUM_BYTES or not data.startswith(_MAGIC):
        raise expected.fault(f"the {name} is damaged, or was not made by ppia", "damaged")
    version = data[len(_MAGIC)]
    if version != VERSION:
        raise expected.fault(f"the {name} has version {version}: it is from a newer ppia, or damaged", "version")
    if data[-_CHECKSUM_BYTES:] != _checksum(data[:-_CHECKSUM_BYTES]):
        raise expected.fault(f"the {name} is damaged: it was cut short or changed on its way", "damaged")
    kind = data[_HEADER_BYTES - 1 : _HEADER_BYTES]
    if kind != expected.kind:
        raise expected.fault(f"expected the {name}, but got the {_NAMES.get(kind, 'wrong thing')}", "wrong-kind")
    return data[:_HEADER_BYTES], data[_HEADER_BYTES:-_CHECKSUM_BYTES]


def unpack(given: object, expected: type[B], sealed_with: bytes | None = None) -> B:
    header, content = _open_envelope(given, expected)
    try:
        if sealed_with:
            content = _cipher(sealed_with, content[:_SALT_BYTES]).decrypt(_NONCE, content[_SALT_BYTES:], header)
        return msgspec.msgpack.decode(content, type=expected)
    except InvalidTag:
        fault = f"the {expected.name} was made under another carrier's key, or is forged; use Carrier(policy, key=...)"
        raise expected.fault(fault, "foreign") from None
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise expected.fault(f"the {expected.name} is malformed: {error}", "malformed") from None
