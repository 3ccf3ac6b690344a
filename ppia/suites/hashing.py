"""Labelled hashing, and the device's pseudorandom function."""

import hashlib
import hmac

KEY_BYTES = 32


def _framed(label: str, parts: tuple[bytes | str | int, ...]) -> bytes:
    encoded = [part if isinstance(part, bytes) else str(part).encode() for part in (f"ppia/1/{label}", *parts)]
    return b"".join(len(part).to_bytes(4) + part for part in encoded)


def digest(label: str, *parts: bytes | str | int) -> bytes:
    """SHA-512 over a versioned label and length-prefixed parts; a number is hashed as its decimal digits."""
    return hashlib.sha512(_framed(label, parts)).digest()


def prf(key: bytes, label: str, feature: str, *parts: bytes | str | int) -> bytes:
    return hmac.digest(key, _framed(label, (feature, *parts)), "sha512")
