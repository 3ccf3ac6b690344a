"""Renewal: how a device whose owner has changed comes to enrol again, with no operator.

A device is *due* when its last few verdicts were refused, or its shape is old. An application whose second factor has
just passed hands that sign-in's token to the carrier, which then keeps a *grant* for the agent that the token was made
for. The renewed device has a new epoch, so every application asks for its own second factor before it believes it.

The carrier stores nothing when it signs a token. All that it must know later is in the token's id: see `TokenId`.
"""

import hmac
import secrets
from typing import Literal, NamedTuple, Self

from msgspec import Struct

from ppia.decisions.judgement import DAY
from ppia.suites.hashing import digest

RENEW_AFTER = 3
TOKEN_SECONDS = 600
GRANT_SECONDS = DAY
SKEW_SECONDS = 60  # between carriers that share a store
_PART_BYTES = 16

Reason = Literal["refused", "outdated"]
REASONS: tuple[Reason, ...] = ("refused", "outdated")


def why_due(refusals: int, renew_after: int, *, outdated: bool) -> list[Reason]:
    """Empty if the device is not due. `refusals` counts the verdicts refused since the last one that was given."""
    reasons: list[Reason] = []
    if refusals >= renew_after:
        reasons.append("refused")
    if outdated:
        reasons.append("outdated")
    return reasons


def _epoch_hash(random: bytes, key_fingerprint: bytes, epoch: bytes | None) -> bytes:
    return digest("token/epoch", random, key_fingerprint, epoch or b"")[:_PART_BYTES]


def _salt_hash(random: bytes, salt: bytes | None) -> bytes:
    return digest("token/salt", random, salt or b"")[:_PART_BYTES]


class TokenId(NamedTuple):
    """A token's `jti`, which ties it to one epoch of one key, and to one running agent.

    Both hashes cover the random part, so they do not link one token to another.
    """

    random: bytes
    epoch_hash: bytes
    salt_hash: bytes

    @classmethod
    def draw(cls, key_fingerprint: bytes, epoch: bytes | None, salt: bytes | None) -> Self:
        random = secrets.token_bytes(_PART_BYTES)
        return cls(random, _epoch_hash(random, key_fingerprint, epoch), _salt_hash(random, salt))

    @classmethod
    def parse(cls, text: str) -> Self:
        """For an id that a carrier signed. One of release 0.3.0 has no hashes, and so matches nothing."""
        data = bytes.fromhex(text)
        return cls(data[:_PART_BYTES], data[_PART_BYTES : 2 * _PART_BYTES], data[2 * _PART_BYTES :])

    def __str__(self) -> str:
        return b"".join(self).hex()

    def is_current(self, key_fingerprint: bytes, epoch: bytes | None) -> bool:
        """Whether the device has had no refusal, restore or enrolment since the token was signed."""
        return hmac.compare_digest(self.epoch_hash, _epoch_hash(self.random, key_fingerprint, epoch))

    def was_made_for(self, salt: bytes | None) -> bool:
        return hmac.compare_digest(self.salt_hash, _salt_hash(self.random, salt))


class Grant(Struct, frozen=True):
    """An application's leave for one running agent to enrol again. The store keeps it under these names."""

    audience: str
    token_id: str
    at: float

    def seconds_left(self, salt: bytes | None, now: float) -> int:
        """0 unless the agent with this salt may use the grant now."""
        if salt is None or not TokenId.parse(self.token_id).was_made_for(salt):
            return 0
        if now < self.at - SKEW_SECONDS:  # A clock that ran ahead must not make it last.
            return 0
        return max(0, int(self.at + GRANT_SECONDS - now))
