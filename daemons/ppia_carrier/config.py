"""The carrier's config file."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta, Struct

from ppia.decisions.judgement import DAY, Budgets
from ppia.errors import BadInput
from ppia.inputs.documents import read_toml
from ppia.inputs.numbers import parse_duration
from ppia.inputs.schema import convert, without_version
from ppia.wire.address import Address, parse_address
from ppia.wire.budget import BASE_SECONDS
from ppia.wire.messages import Label

SYSTEM_CONFIG = Path("/etc/ppia/carrier.toml")
MAX_VERDICT_SECONDS = 3600

Count = Annotated[int, Meta(ge=1, le=1_000_000)]
CountOrOff = Annotated[int, Meta(ge=0, le=1_000_000)]
Seconds = Annotated[float, Meta(gt=0, le=3600)]
Duration = str | int


class Limits(Struct, frozen=True):
    sessions: Count = 256
    sessions_per_device: Count = 4
    per_device_per_minute: CountOrOff = 120
    backlog_seconds: Seconds = 10.0
    unidentified: Count = 1024
    greeting_seconds: Seconds = 10.0
    session_seconds: Seconds = BASE_SECONDS


class _Lockout(Struct, frozen=True):
    attempts: CountOrOff = Budgets().attempts
    first: Duration = int(Budgets().first)
    longest: Duration = int(Budgets().longest)
    per_day: Count | None = None
    watch_per_day: Count | None = None
    near_misses_per_day: Count | None = None


class _File(Struct, kw_only=True):
    address: str
    listen: str
    api: str = "off"
    monitor: str = "127.0.0.1:9464"
    names: list[str] = []
    store: str = "data/carrier.db"
    keys: str = "keys"
    policy: str = "policy.toml"
    workers: Annotated[int, Meta(ge=1, le=256)] | None = None
    issuer: Label | None = None
    verdict_lifetime: Duration = "2m"
    certificate_lifetime: Duration = "30d"
    audit_retention: Duration = "forever"
    watch_retention: Duration = "30d"
    longest_pause: Duration = "2h"
    lockout: _Lockout = _Lockout()
    limits: Limits = Limits()


@dataclass(frozen=True)
class Config:
    path: Path
    address: Address
    listen: Address
    api: Address | None
    monitor: Address | None
    names: tuple[str, ...]
    store: Path | str  # an SQLite file, or a PostgreSQL URL
    keys: Path
    policy: Path
    workers: int | None
    issuer: str
    verdict_seconds: int
    certificate_seconds: float
    audit_seconds: float | None
    watch_audit_seconds: float | None
    longest_pause: int
    lockout: Budgets
    limits: Limits


def default_config_path() -> Path:
    if os.geteuid() == 0 or os.access(SYSTEM_CONFIG, os.R_OK):
        return SYSTEM_CONFIG
    return Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config") / "ppia" / "carrier.toml"


def _path(text: str, folder: Path) -> Path:
    if not text.strip() or not text.isprintable():
        raise BadInput("a path is empty or has a control character")
    return folder / os.path.expanduser(text.strip())  # noqa: PTH111 - Path.expanduser raises on an unknown user


def parse_store(text: str, folder: Path) -> Path | str:
    text = text.strip()
    if re.match(r"postgres(ql)?://", text):
        return text
    if "://" in text or re.match(r"(host|hostaddr|dbname|user|service)\s*=", text):
        raise BadInput("store must be the path of an SQLite file, or a URL that starts with postgresql://")
    return _path(text, folder)


def _host(name: str) -> str:
    try:
        return parse_address(f"[{name}]:1" if ":" in name else f"{name.strip()}:1").host
    except BadInput:
        raise BadInput(f"names: '{name}' is not a host name or an IP address") from None


def _duration(key: str, value: Duration, least: float = 0, most: float = float("inf")) -> float:
    try:
        seconds = parse_duration(value)
    except BadInput as error:
        raise BadInput(f"{key}: {error}") from None
    if not least <= seconds <= most:
        raise BadInput(
            f"{key} must be at least {least:.0f} seconds"
            if seconds < least
            else f"{key} must be at most {most:.0f} seconds"
        )
    return seconds


def _retention(key: str, value: Duration) -> float | None:
    return None if str(value).strip().lower() == "forever" else _duration(key, value, DAY)


def _longest_pause(value: Duration) -> int:
    forbidden = re.fullmatch(r"\s*0\s*[smhdw]?\s*", str(value))
    return 0 if forbidden else int(_duration("longest_pause", value, 1, 7 * DAY))


def _lockout(given: _Lockout) -> Budgets:
    first = _duration("lockout.first", given.first)
    rule = Budgets(given.attempts, first, _duration("lockout.longest", given.longest, first))
    # An operator who allows many failures in a row does not expect a default budget to stop them sooner.
    return rule._replace(
        per_day=given.per_day or max(rule.per_day, rule.attempts),
        watch_per_day=given.watch_per_day or max(rule.watch_per_day, rule.attempts),
        near_misses_per_day=given.near_misses_per_day or max(rule.near_misses_per_day, rule.attempts),
    )


def _address(key: str, text: str) -> Address:
    try:
        return parse_address(text)
    except BadInput as error:
        raise BadInput(f"{key}: {error}") from None


def _optional_address(key: str, text: str) -> Address | None:
    return None if text.strip().lower() == "off" else _address(key, text)


def _check_places(config: Config) -> None:
    if config.address.host in ("0.0.0.0", "::"):
        raise BadInput(f"address is what devices connect to; name this host there, and put {config.address} in listen")
    ports = [each for each in (config.listen, config.api, config.monitor) if each]
    if len(set(ports)) < len(ports):
        raise BadInput("listen, api and monitor each need a port of their own")
    if isinstance(config.store, Path) and Path(os.path.normpath(config.store)).is_relative_to(
        os.path.normpath(config.keys)
    ):
        raise BadInput("the store is inside the key folder; keep them apart, so that one copy does not hold both")


def _resolve(file: _File, path: Path) -> Config:
    address, folder = _address("address", file.address), path.parent
    return Config(
        path=path,
        address=address,
        listen=_address("listen", file.listen),
        api=_optional_address("api", file.api),
        monitor=_optional_address("monitor", file.monitor),
        names=tuple(dict.fromkeys([address.host, *map(_host, file.names)])),
        store=parse_store(file.store, folder),
        keys=_path(file.keys, folder),
        policy=_path(file.policy, folder),
        workers=file.workers,
        issuer=file.issuer or f"ppia://{address}",
        verdict_seconds=int(_duration("verdict_lifetime", file.verdict_lifetime, 1, MAX_VERDICT_SECONDS)),
        certificate_seconds=_duration("certificate_lifetime", file.certificate_lifetime, 3),
        audit_seconds=_retention("audit_retention", file.audit_retention),
        watch_audit_seconds=_retention("watch_retention", file.watch_retention),
        longest_pause=_longest_pause(file.longest_pause),
        lockout=_lockout(file.lockout),
        limits=file.limits,
    )


def parse_config(table: dict[str, Any], path: Path) -> Config:
    file = convert(without_version(table, str(path)), _File, str(path))
    try:
        config = _resolve(file, path)
        _check_places(config)
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None
    return config


def load_config(path: Path) -> Config:
    if not path.exists():
        raise BadInput(f"there is no config at {path}; run 'ppia-carrier init', or name yours with --config")
    return parse_config(read_toml(path), path.absolute())
