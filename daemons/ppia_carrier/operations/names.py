"""The names that an operator types, and others that look like them.

To the carrier, `ana@corp.example` and `Ana@CORP.EXAMPLE` are two users: applications compare a verdict's name exactly,
and on many systems they are two accounts. More often they are one person, and an operator who revokes one must not
believe that the other is gone too. So an operation acts on the exact name alone, and names every other spelling.
"""

import time
import unicodedata
from collections.abc import Iterable
from itertools import chain

from sqlalchemy import Connection

from ppia.errors import BadInput
from ppia_carrier.operations.site import Site
from ppia_carrier.store import devices, invitations


def checked_name(text: str, what: str) -> str:
    name = unicodedata.normalize("NFC", text.strip())
    if not (name.isprintable() and 1 <= len(name) <= 255):
        raise BadInput(f"{what} must be 1 to 255 printable characters")
    return name


def checked_who(text: str) -> str:
    """A user's name, or a device's id in either case."""
    who = checked_name(text, "a name")
    return who.lower() if devices.ID_PATTERN.fullmatch(who.lower()) else who


def _folded(name: str) -> str:
    """Without case, accents, spaces, ligatures, full-width forms, or a dot or slash at the end."""
    plain = name if name.isascii() else unicodedata.normalize("NFKD", name)
    if not plain.isascii():
        plain = "".join(char for char in plain if not unicodedata.combining(char)).replace("ı", "i")
    return "".join(plain.casefold().split()).rstrip("./")


def look_alikes(names: Iterable[str], among: Iterable[str]) -> dict[str, list[str]]:
    """For each of `names`, its other spellings. `among` is read once, and may be long."""
    keys = {name: _folded(name) for name in names}
    found: dict[str, set[str]] = {key: set() for key in keys.values()}
    for other in chain(keys, among):
        if (key := _folded(other)) in found:
            found[key].add(other)
    return {name: sorted(found[key] - {name}) for name, key in keys.items()}


def other_users(connection: Connection, names: Iterable[str], *, with_revoked: bool = False) -> dict[str, list[str]]:
    """The other spellings that have a device or an open invitation."""

    def known() -> Iterable[str]:
        yield from devices.users(connection, with_revoked=with_revoked)
        yield from invitations.invited_users(connection, time.time())

    return look_alikes(names, known())


def describe(name: str, others: list[str]) -> str:
    return (
        f"'{name}' is also spelled " + " and ".join(f"'{other}'" for other in others) + ", which counts as another name"
    )


def checked_selection(site: Site, connection: Connection, who: str | None) -> str | None:
    """For listing what is known of `who`, where a short list could be taken for the whole."""
    if not who:
        return who
    if not devices.ID_PATTERN.fullmatch(who := checked_who(who)) and (
        others := other_users(connection, [who], with_revoked=True)[who]
    ):
        site.warn(describe(who, others))
    return who
