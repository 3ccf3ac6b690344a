"""The names and paths of one person's guarded agent. They must agree with systemd/ppia-guard@.service."""

import pwd
import re
from dataclasses import dataclass
from pathlib import Path

from ppia.errors import BadInput
from ppia_reader.reader import GUARD_PREFIX

READER_GROUP = "ppia-keyboard"
CONFIG_FOLDER = Path("/etc/ppia/guard")

# systemd takes account names of up to 31 of these characters, and the prefix uses 11. A name must not start with a
# digit, so that the reader cannot mistake it for a uid.
_FITS_AN_ACCOUNT = re.compile(r"[A-Za-z_][A-Za-z0-9_-]{0,19}")
# The path of a Unix socket holds 107 bytes, and "/run/ppia/" and ".sock" use 15.
_LONGEST_NAME_BYTES = 92


@dataclass(frozen=True)
class Layout:
    person: str
    uid: int

    @property
    def instance(self) -> str:
        """What follows the @ in the units' names. A name such as ana@example.org gives way to the uid."""
        return self.person if _FITS_AN_ACCOUNT.fullmatch(self.person) else str(self.uid)

    @property
    def account(self) -> str:
        return GUARD_PREFIX + self.instance

    @property
    def service(self) -> str:
        return f"ppia-guard@{self.instance}.service"

    @property
    def socket_unit(self) -> str:
        return f"ppia-guard@{self.instance}.socket"

    @property
    def socket_drop_in(self) -> Path:
        """Gives the socket the person's name when the instance is a uid."""
        return Path("/etc/systemd/system", f"{self.socket_unit}.d", "person.conf")

    @property
    def config(self) -> Path:
        return CONFIG_FOLDER / f"{self.instance}.toml"

    @property
    def state(self) -> Path:
        return Path("/var/lib/ppia-guard", self.instance)

    @property
    def own_agent_state(self) -> Path:
        return Path("/var/lib/ppia-agent", self.person)

    @property
    def own_agent_marker(self) -> Path:
        """An empty file that exists if the guard switched the person's own agent off, so that undoing restores it."""
        return CONFIG_FOLDER / f"{self.instance}.replaces-own-agent"

    @property
    def own_agent_units(self) -> list[str]:
        """None can exist for a name that systemd does not take as an instance."""
        if not re.fullmatch(r"[A-Za-z0-9:_.@\\-]+", self.person):
            return []
        return [f"ppia-agent@{self.person}.service", f"ppia-agent@{self.person}.socket"]


def layout_of(name: str) -> Layout:
    """Look a person up. A directory may know them under several spellings, and clients use the one that it returns."""
    try:
        account = pwd.getpwnam(name)
    except (KeyError, ValueError):
        raise BadInput(f"there is no account named '{name}'; give the person's login name") from None
    person = account.pw_name
    if account.pw_uid == 0:
        raise BadInput("root can switch any agent off, so it cannot be guarded; name the person who uses the desktop")
    if person.startswith(GUARD_PREFIX):
        raise BadInput(f"{person} is a guarded agent's own account; name the person who uses the desktop")
    if "/" in person or not person.isprintable() or len(person.encode()) > _LONGEST_NAME_BYTES:
        raise BadInput(
            f"'{person}' cannot name a socket: it must be printable, hold no slash and fit {_LONGEST_NAME_BYTES} bytes"
        )
    return Layout(person, account.pw_uid)
