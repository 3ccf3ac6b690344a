"""pam.toml. Checked by hand: importing msgspec would take a third of the time that the helper has to start."""

import unicodedata
from pathlib import Path
from typing import Any, NamedTuple

from ppia.errors import BadInput
from ppia.inputs.documents import read_toml
from ppia.inputs.names import unknown_name
from ppia.pam.ownership import root_only
from ppia.verdict import KeySet
from ppia.wire.local import SYSTEM_SOCKETS

VERSION = 1
# Longer than the agent's own deadline for a usual policy, so that its answer is the one that counts.
DEFAULT_TIMEOUT = 120.0
_KEYS = ("version", "services", "users", "keys", "sockets", "timeout")


class Config(NamedTuple):
    path: Path
    services: list[str]
    users: dict[str, str]  # from the local account to the carrier's name for its owner
    keys: KeySet
    sockets: Path
    timeout: float


def _text(value: object, fault: str) -> str:
    if not isinstance(value, str) or not value.strip() or not value.strip().isprintable():
        raise BadInput(fault)
    return value.strip()


def _services(value: object, path: Path) -> list[str]:
    fault = f'{path}: list the PAM services that may use ppia above [users], such as services = ["sudo"]'
    if not isinstance(value, list):
        raise BadInput(fault)
    return [_text(name, fault).lower() for name in value]  # libpam lowers them too


def _users(value: object, path: Path) -> dict[str, str]:
    fault = f'{path}: under [users], give each account its name at the carrier, such as "alice" = "alice@example.org"'
    if not isinstance(value, dict):
        raise BadInput(fault)
    # A setting written below [users] would be read as an account, and silently do nothing.
    if misplaced := value.keys() & {"keys", "sockets", "timeout", "services", "version"}:
        raise BadInput(f"{path}: '{min(misplaced)}' is a setting, not an account; move it above [users]")
    return {_text(account, fault): unicodedata.normalize("NFC", _text(name, fault)) for account, name in value.items()}


def _path(table: dict[str, Any], key: str, default: str, path: Path) -> Path:
    return path.parent / _text(table.get(key, default), f'{path}: {key} must be a path in quotes, such as "{default}"')


def _timeout(value: Any, path: Path) -> float:
    if value is None:
        return DEFAULT_TIMEOUT
    from ppia.inputs.numbers import parse_duration

    try:
        return parse_duration(value)
    except BadInput as error:
        raise BadInput(f"{path}: timeout: {error}") from None


def load_config(path: Path) -> Config:
    table = read_toml(root_only(path))
    if str(table.get("version", VERSION)) != str(VERSION):
        raise BadInput(f"{path}: format version {table['version']!r} is unknown to this ppia; upgrade ppia")
    for key in table:
        if key not in _KEYS:
            raise unknown_name(str(path), "key", key, _KEYS)
    return Config(
        path=path,
        users=_users(table.get("users"), path),
        services=_services(table.get("services"), path),
        keys=KeySet.load(root_only(_path(table, "keys", "jwks.json", path))),
        # Otherwise a user could plant a link, and have root connect to any socket.
        sockets=root_only(_path(table, "sockets", str(SYSTEM_SOCKETS), path)),
        timeout=_timeout(table.get("timeout"), path),
    )
