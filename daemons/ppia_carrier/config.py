"""The carrier's config file."""

import hashlib
import os
import re
import shlex
import stat
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import SplitResult, urlsplit

from msgspec import Meta, Struct

from ppia.decisions.alarms import ANSWER_SECONDS
from ppia.decisions.judgement import DAY, Budgets
from ppia.decisions.renewal import RENEW_AFTER
from ppia.errors import BadInput
from ppia.inputs.documents import read_toml
from ppia.inputs.names import unknown_name
from ppia.inputs.numbers import parse_duration
from ppia.inputs.schema import convert, without_version
from ppia.wire.address import Address, is_loopback, parse_address
from ppia.wire.budget import BASE_SECONDS
from ppia.wire.messages import Label
from ppia_carrier import events

SYSTEM_CONFIG = Path("/etc/ppia/carrier.toml")
MAX_VERDICT_SECONDS = 3600

Count = Annotated[int, Meta(ge=1, le=1_000_000)]
CountOrOff = Annotated[int, Meta(ge=0, le=1_000_000)]
Seconds = Annotated[float, Meta(gt=0, le=3600)]
Duration = str | int
Format = Literal["webhook", "slack", "caep"]
# The others have no counterpart there.
CAEP_EVENTS = ("alarm", "alarm-escalated", "alarm-settled", "enrolled", "revoked", "test")


class Limits(Struct, frozen=True):
    sessions: Count = 256
    sessions_per_device: Count = 4
    per_device_per_minute: CountOrOff = 120
    per_application_per_minute: Count = 300
    backlog_seconds: Seconds = 10.0
    unidentified: Count = 1024
    greeting_seconds: Seconds = 10.0
    session_seconds: Seconds = BASE_SECONDS
    kept_connections: CountOrOff = 5000
    kept_seconds: Seconds = 90.0


class _Lockout(Struct, frozen=True):
    attempts: CountOrOff = Budgets().attempts
    first: Duration = int(Budgets().first)
    longest: Duration = int(Budgets().longest)
    per_day: Count | None = None
    watch_per_day: Count | None = None
    near_misses_per_day: Count | None = None


class _Notify(Struct, frozen=True, kw_only=True):
    url: str
    format: Format = "webhook"
    secret_file: str | None = None
    ca_file: str | None = None
    events: list[str] | None = None
    audience: Label | None = None
    revoke_sessions: bool = False


class _File(Struct, kw_only=True):
    address: str
    listen: str
    api: str = "off"
    monitor: str = "127.0.0.1:9464"
    console: str = "off"
    console_url: str | None = None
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
    passed_checks: Literal["each", "daily"] = "daily"
    silent_after: Duration = "3d"
    longest_pause: Duration = "2h"
    answer_within: Duration = ANSWER_SECONDS
    renew_after: Count = RENEW_AFTER
    notify: list[_Notify] = []
    lockout: _Lockout = _Lockout()
    limits: Limits = Limits()


@dataclass(frozen=True)
class Receiver:
    """One `[[notify]]` table."""

    name: str  # for logs and metrics. It leaves out the URL's path, which may be a password
    url: str = field(repr=False)
    format: Format
    secret_file: Path | None
    ca_file: Path | None
    types: tuple[str, ...]
    audience: str
    revoke_sessions: bool
    names_types: bool  # whether its table has `events`

    @property
    def id(self) -> str:
        """What the store knows its queue by."""
        return hashlib.sha256(f"{self.format} {self.url}".encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Config:
    path: Path
    address: Address
    listen: Address
    api: Address | None
    monitor: Address | None
    console: Address | None
    console_url: str  # where a browser finds it, without a slash at the end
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
    counts_passed_checks: bool  # in daily histograms, and gives them no audit rows
    silent_seconds: float
    longest_pause: int
    answer_seconds: float  # for which an alarm may stay open
    renew_after: int  # refused verdicts in a row, after which a device is due
    receivers: tuple[Receiver, ...]
    lockout: Budgets
    limits: Limits


def default_config_path() -> Path:
    if os.geteuid() == 0 or os.access(SYSTEM_CONFIG, os.F_OK):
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


def _url(key: str, text: str) -> SplitResult:
    """The parts of the URL that `key` is set to. No error quotes it, as it may be a password."""
    try:
        url = urlsplit(text.strip())
        host = url.hostname or ""
        parse_address(f"{f'[{host}]' if ':' in host else host}:{443 if url.port is None else url.port}")
        is_url = url.scheme in ("http", "https") and re.fullmatch(r"[!-~]{1,2000}", text.strip())
    except (ValueError, BadInput):
        is_url = False
    if not is_url:
        raise BadInput(f"{key} is not a URL; write it in ASCII and without spaces, like https://host.example.org/path")
    if url.scheme == "http" and not is_loopback(host):
        raise BadInput(f"{key} must begin with https://; plain http is only for this machine's loopback")
    return url


def _receiver(given: _Notify, number: int, folder: Path) -> Receiver:
    where, known = f"notify {number}", CAEP_EVENTS if given.format == "caep" else events.TYPES
    url = _url(f"{where}: url", given.url)
    types = known if given.events is None else tuple(name.strip().lower() for name in given.events)
    for name in types:
        if name not in known:
            raise unknown_name(where, "CAEP event" if name in events.TYPES else "event", name, known)
    if not types:
        raise BadInput(f"{where}: events is empty, so nothing would be sent; leave it out to send all")
    if given.format == "webhook" and not given.secret_file:
        raise BadInput(f"{where}: a webhook is signed, so it needs secret_file; 'ppia-carrier secret' prints a secret")
    if given.format == "slack" and given.secret_file:
        raise BadInput(f"{where}: Slack takes no secret but its URL; leave secret_file out")
    if given.format != "caep" and (given.audience or given.revoke_sessions):
        raise BadInput(f'{where}: audience and revoke_sessions go with format = "caep"')
    secret_file, ca_file = (_path(each, folder) if each else None for each in (given.secret_file, given.ca_file))
    name, audience = f"{number}:{url.hostname}", given.audience or f"{url.scheme}://{url.netloc.rpartition('@')[2]}"
    names_types = given.events is not None
    return Receiver(
        name, url.geturl(), given.format, secret_file, ca_file, types, audience, given.revoke_sessions, names_types
    )


def with_alarms_that_settle(config: Config) -> Config:
    """The config under a policy with `settle_at_least`.

    People read Slack, and would stop if it had every false alarm. So unless its table says otherwise, it hears of an
    alarm only when that escalates.
    """
    fewer = tuple(kind for kind in events.TYPES if kind not in ("alarm", "alarm-settled"))
    receivers = []
    for receiver in config.receivers:
        is_spared = receiver.format == "slack" and not receiver.names_types
        receivers.append(replace(receiver, types=fewer) if is_spared else receiver)
    return replace(config, receivers=tuple(receivers))


def _console_url(console: Address | None, given: str | None) -> str:
    if given is not None:
        url = _url("console_url", given)
        if url.path.strip("/") or url.query or url.fragment or "@" in url.netloc:
            raise BadInput("console_url is only a scheme, a host and a port, like https://ppia.example.org")
        return f"{url.scheme}://{url.netloc.lower()}".removesuffix(":443" if url.scheme == "https" else ":80")
    if console and not is_loopback(console.host):
        raise BadInput(
            "console speaks plain HTTP, so keep it on loopback and reach it through ssh, or put an HTTPS proxy in "
            "front of it and give the proxy's address as console_url"
        )
    return f"http://{console}" if console else ""


def _check_places(config: Config) -> None:
    if config.address.host in ("0.0.0.0", "::"):
        raise BadInput(f"address is what devices connect to; name this host there, and put {config.address} in listen")
    ports = [each for each in (config.listen, config.api, config.monitor, config.console) if each]
    if len(set(ports)) < len(ports):
        raise BadInput("listen, api, monitor and console each need a port of their own")
    if len({receiver.id for receiver in config.receivers}) < len(config.receivers):
        raise BadInput("two [[notify]] tables have the same url and format; join their events in one")
    if config.api is None and any(receiver.format == "caep" for receiver in config.receivers):
        raise BadInput("a CAEP receiver fetches its keys from the api port, which is off; give api an address")
    if isinstance(config.store, Path) and Path(os.path.normpath(config.store)).is_relative_to(
        os.path.normpath(config.keys)
    ):
        raise BadInput("the store is inside the key folder; keep them apart, so that one copy does not hold both")


def _resolve(file: _File, path: Path) -> Config:
    address, folder = _address("address", file.address), path.parent
    console = _optional_address("console", file.console)
    return Config(
        path=path,
        address=address,
        listen=_address("listen", file.listen),
        api=_optional_address("api", file.api),
        monitor=_optional_address("monitor", file.monitor),
        console=console,
        console_url=_console_url(console, file.console_url),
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
        counts_passed_checks=file.passed_checks == "daily",
        silent_seconds=_duration("silent_after", file.silent_after, 1),
        longest_pause=_longest_pause(file.longest_pause),
        answer_seconds=_duration("answer_within", file.answer_within, 1, DAY),
        renew_after=file.renew_after,
        receivers=tuple(_receiver(each, number, folder) for number, each in enumerate(file.notify, 1)),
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


def _secret_in(config: Config) -> str | None:
    # Slack's URL is its only credential. A webhook's and a CAEP receiver's is in a file, unless the URL has one too.
    if any(each.format == "slack" or re.search("[@?]", each.url) for each in config.receivers):
        return "a receiver's URL"
    if isinstance(config.store, str) and re.search(r"://[^/@:]*:[^/@]+@|[?&](ssl)?password=", config.store):
        return "the database's password"
    return None


def _everybody_can_read(path: Path) -> bool:
    reachable = all(folder.stat().st_mode & stat.S_IXOTH for folder in path.parents)
    return reachable and bool(path.stat().st_mode & stat.S_IROTH)


def check_private(config: Config) -> None:
    """Refuse to serve by a config that shows a secret to every account.

    The service may not change its own config, so it cannot mend the mode. Operator commands do not ask this, as it must
    never stand in the way of a revocation or a backup.
    """
    secret = _secret_in(config)
    if secret and _everybody_can_read(config.path.resolve()):
        file = shlex.quote(str(config.path))
        raise BadInput(
            f"every account can read {config.path}, which holds {secret}; run 'chmod 640 {file}', and for the service "
            f"'chgrp ppia-carrier {file}'. Then change that secret"
        )


def load_config(path: Path) -> Config:
    if not path.exists():
        raise BadInput(f"there is no config at {path}; run 'ppia-carrier init', or name yours with --config")
    return parse_config(read_toml(path), path.absolute())
