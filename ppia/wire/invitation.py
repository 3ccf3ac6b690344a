"""An invitation as one word of text: where the carrier is, how to recognise it, and a single-use token."""

import base64
import hashlib
import re
from typing import Annotated

from msgspec import Meta, Struct

from ppia.errors import BadInput, PpiaError
from ppia.wire.address import parse_address
from ppia.wire.frames import HEADER_BYTES, decode_payload, encode_frame
from ppia.wire.messages import Bytes32, from_document, to_document

MAX_INVITATION_CHARS = 4096
_PREFIX = "ppia1_"
_CHECK_BYTES = 4


class Invitation(Struct, frozen=True, forbid_unknown_fields=True, tag="invitation"):
    address: str
    authority: Annotated[bytes, Meta(min_length=1)]
    token: Bytes32


def _check(payload: bytes) -> bytes:
    return hashlib.sha256(payload).digest()[:_CHECK_BYTES]


def encode_invitation(invitation: Invitation) -> str:
    payload = encode_frame(to_document(invitation))[HEADER_BYTES:]
    return _PREFIX + base64.urlsafe_b64encode(payload + _check(payload)).decode().rstrip("=")


def decode_invitation(text: str) -> Invitation:
    """Forgives the line breaks, quotes and quoting marks that mail adds. Errors never repeat the token."""
    if len(text) > MAX_INVITATION_CHARS:
        raise BadInput(f"an invitation has at most {MAX_INVITATION_CHARS} characters", "bad-invitation")
    word = re.sub(r"[\s\u200b\ufeff\"'`“”‘’<>=]", "", text)
    if not word.startswith(_PREFIX):
        raise BadInput(f"an invitation starts with {_PREFIX}; get one from 'ppia-carrier invite'", "bad-invitation")
    try:
        body = word.removeprefix(_PREFIX)
        data = base64.b64decode(body + "=" * (-len(body) % 4), b"-_", validate=True)
        payload = data[:-_CHECK_BYTES]
        if data[-_CHECK_BYTES:] != _check(payload):
            raise ValueError("checksum")
        invitation = from_document(decode_payload(payload), {"invitation": Invitation})
        parse_address(invitation.address)
    except (ValueError, PpiaError):
        raise BadInput("the invitation is cut short or damaged; copy all of it again", "bad-invitation") from None
    return invitation
